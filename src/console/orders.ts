/** What an operator can do to the transaction on the page, and the dialog that confirms it. */
import { errorMessage } from '../common/error-message.js';
import type { Order } from '../protocol/console.js';
import {
  effectOf,
  isInDoubt,
  stuckBranchId,
  type Action,
  type DetailView,
} from '../protocol/transaction-view.js';
import { sendOrder } from './api.js';
import { byId, field, html, show, type Child } from './dom.js';
import { heading, note } from './parts.js';

type Choice = readonly [action: Action, label: string, effect: string];

const LABELS: Record<Action, string> = {
  ROLLBACK: 'Roll back',
  RETRY: 'Retry',
  KEEP: 'Keep',
  FORCE: 'Force',
  DECIDE_COMMIT: 'Commit',
  DECIDE_ROLLBACK: 'Roll back',
};

function choicesFor(view: DetailView): Choice[] {
  return view.actions.map((action) => [
    action,
    action === 'RETRY' && isInDoubt(view) ? 'Resume' : LABELS[action],
    effectOf(view, action),
  ]);
}

let shown: DetailView | undefined;
/** Fixed when the dialog opens, so that it cannot come to mean a branch that nobody has seen. */
let pending: Pick<Order, 'xid' | 'action' | 'branchId'> | undefined;

export function offerOrders(view: DetailView): Child[] {
  shown = view;
  const rows = choicesFor(view).flatMap(([action, label, effect]) => [
    html('dt', {}, html('button', { value: action }, label)),
    html('dd', {}, `to ${effect}`),
  ]);
  if (rows.length === 0) return [];
  const doubt =
    'It was undecided in the copy that this cluster was restored from. Find out from its ' +
    'services how it ended, and give the same outcome.';
  return [heading('Actions'), isInDoubt(view) && note(doubt), html('dl', {}, ...rows)];
}

export function takeOrders(onDone: () => void): void {
  const dialog = byId('confirm', HTMLDialogElement);
  const form = byId('order', HTMLFormElement);
  const submit = byId('submit-order', HTMLButtonElement);

  byId('detail', HTMLElement).addEventListener('click', ({ target }) => {
    if (!shown || !(target instanceof HTMLButtonElement)) return;
    const choice = choicesFor(shown).find(([action]) => action === target.value);
    if (!choice) return;
    const [action, label, effect] = choice;
    pending = { xid: shown.xid, action, branchId: stuckBranchId(shown) };
    show('confirm-title', `${label} ${shown.xid}?`);
    show(
      'confirm-effect',
      `This will ${effect}.`,
      action !== 'RETRY' && ' It cannot be taken back.',
    );
    show('order-error');
    field(form, 'reason').value = '';
    dialog.showModal();
  });

  byId('cancel', HTMLElement).addEventListener('click', () => dialog.close());

  form.addEventListener('submit', (event) => {
    event.preventDefault();
    if (!pending) return;
    submit.disabled = true;
    const [operator, reason] = [field(form, 'operator').value, field(form, 'reason').value];
    void sendOrder({ ...pending, operator, reason })
      .then(onDone, (error: unknown) => {
        show('order-error', errorMessage(error));
        // It may have been closed meanwhile, and a failure must not pass unseen.
        if (!dialog.open) dialog.showModal();
      })
      .finally(() => (submit.disabled = false));
  });
}
