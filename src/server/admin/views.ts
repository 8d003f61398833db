/** Turns the admin service's answers about transactions into plain JSON. */
import { required } from '../../common/assert.js';
import { ACTIONS, type DetailView, type TransactionView } from '../../protocol/transaction-view.js';
import { Decision, RollbackReason, SagaEntryKind, TransactionState } from '../../protocol/wire.js';
import {
  BranchState,
  OperatorAction,
  type TransactionDetail,
  type TransactionSummary,
} from './wire.js';

/** `NEEDS_ATTENTION` as `needs-attention`, and null for the value that says nothing. */
export function nameOf(values: Record<string, number>, value: number | undefined): string | null {
  const name = Object.keys(values).find((key) => values[key] === value);
  return value && name ? name.toLowerCase().replaceAll('_', '-') : null;
}

export function stateNamed(name: string | undefined): TransactionState {
  const states = Object.values(TransactionState);
  return states.find((s) => nameOf(TransactionState, s) === name) ?? TransactionState.UNSPECIFIED;
}

export function summaryView({ standing, ...summary }: TransactionSummary): TransactionView {
  return {
    ...summary,
    status: nameOf(TransactionState, standing?.state),
    decision: nameOf(Decision, standing?.decision),
    rollbackReason: nameOf(RollbackReason, standing?.rollbackReason),
    sagaId: summary.sagaId || null,
    timeLeftMs: summary.timeLeftMs ?? null,
  };
}

export function detailView({ summary, branches, steps, ...rest }: TransactionDetail): DetailView {
  return {
    ...summaryView(required(summary, "a transaction's summary")),
    branches: branches.map((branch) => ({
      ...branch,
      state: nameOf(BranchState, branch.state),
      lastError: branch.lastError || null,
      evidence: parseEvidence(branch.evidence),
    })),
    steps: steps.map(({ step, state }) => ({ step, state: nameOf(SagaEntryKind, state) })),
    ...rest,
    actions: rest.actions.flatMap((code) =>
      ACTIONS.filter((name) => OperatorAction[name] === code),
    ),
  };
}

/** Clients in other languages may send anything, and what is not JSON is shown as it came. */
function parseEvidence(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text || null;
  }
}
