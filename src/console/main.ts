/** Chooses the page by the address, keeps it current, and asks for a token when one is wanted. */
import { errorMessage } from '../common/error-message.js';
import type { Reports } from '../protocol/console.js';
import { ApiError, fetchReport, token } from './api.js';
import { showDetail } from './detail.js';
import { byId, field, show } from './dom.js';
import { startFeed } from './feed.js';
import { takeOrders } from './orders.js';
import { showActivity, showCluster, showTransactions } from './overview.js';

const PAGES = ['sign-in', 'overview', 'detail'] as const;
const INTERVALS_MS = { activity: 1000, cluster: 2000, transactions: 2000, transaction: 1000 };

const feeds = new Map<keyof Reports, () => void>();
const troubles = new Map<keyof Reports, string>();

function turnTo(page: (typeof PAGES)[number]): void {
  for (const other of PAGES) byId(other, HTMLElement).hidden = other !== page;
  byId('find', HTMLElement).hidden = page === 'sign-in';
  byId('sign-out', HTMLElement).hidden = token.get() === null;
}

/** What could not be refreshed stays on the page, faded, under a banner that says why. */
function setTrouble(name: keyof Reports, message: string | undefined): void {
  if (message === undefined) troubles.delete(name);
  else troubles.set(name, message);
  const [first] = troubles.values();
  show('trouble', first);
  byId('trouble', HTMLElement).hidden = first === undefined;
  document.body.dataset['stale'] = [...troubles.keys()].join(' ');
}

function stop(name: keyof Reports): void {
  feeds.get(name)?.();
  feeds.delete(name);
  setTrouble(name, undefined);
}

function follow<Name extends keyof Reports>(
  name: Name,
  draw: (report: Reports[Name]) => void,
  query?: Record<string, string>,
): void {
  const end = startFeed({
    everyMs: INTERVALS_MS[name],
    steady: name !== 'transactions',
    fetch: () => fetchReport(name, query),
    show(report) {
      setTrouble(name, undefined);
      draw(report);
    },
    fail(error) {
      if (!(error instanceof ApiError && error.wantsToken)) setTrouble(name, errorMessage(error));
      else askForToken(token.get() === null ? '' : error.message);
    },
  });
  feeds.set(name, end);
}

function askForToken(problem: string): void {
  for (const name of feeds.keys()) stop(name);
  token.clear();
  byId('confirm', HTMLDialogElement).close();
  show('sign-in-error', problem);
  turnTo('sign-in');
  field(signIn, 'token').focus();
}

function route(): void {
  const xid = new URLSearchParams(location.hash.slice(1)).get('xid');
  byId('confirm', HTMLDialogElement).close();
  stop('transaction');
  stop('transactions');
  show('detail');
  turnTo(xid === null ? 'overview' : 'detail');
  if (xid === null) follow('transactions', showTransactions);
  else follow('transaction', showDetail, { xid });
  // These go on behind a transaction's page, so that the charts lose nothing.
  if (!feeds.has('cluster')) follow('cluster', showCluster);
  if (!feeds.has('activity')) follow('activity', showActivity);
}

const signIn = byId('sign-in', HTMLFormElement);
signIn.addEventListener('submit', (event) => {
  event.preventDefault();
  const text = field(signIn, 'token').value.trim();
  signIn.reset();
  // A header can carry nothing else.
  if (!/^[!-~]+$/.test(text)) {
    askForToken('A token is one word of printable ASCII.');
    return;
  }
  token.set(text);
  route();
});

byId('sign-out', HTMLElement).addEventListener('click', () => {
  token.clear();
  location.reload();
});

const find = byId('find', HTMLFormElement);
find.addEventListener('submit', (event) => {
  event.preventDefault();
  location.hash = new URLSearchParams({ xid: field(find, 'xid').value.trim() }).toString();
  find.reset();
});

takeOrders(route);
addEventListener('hashchange', route);
route();
