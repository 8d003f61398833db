import { describe, expect, test } from 'vitest';
import { MODES } from '../transfer.js';
import { check } from './check.js';
import { Digest } from './digest.js';

const KEY = 'east/account:0';

/** A sound run, for a test to spoil. In each mode 7 moves east to west, and 100 is undone. */
function soundRun() {
  const events = [{ type: 'fault', kind: 'kill-node', endMs: 0 }];
  const statuses = new Map();
  const books = { east: { accounts: [], entries: [] }, west: { accounts: [], entries: [] } };
  let nowMs = 0;
  const write = (fact) => events.push({ process: 'p', endMs: (nowMs += 10), ...fact });

  for (const [account, mode] of MODES.entries()) {
    for (const [intent, amount] of [
      ['commit', 7],
      ['throw', 100],
    ]) {
      const [id, xid, commits] = [`${mode}-${intent}`, `x-${mode}-${intent}`, intent === 'commit'];
      const legs = [
        { bank: 'east', account, amount: -amount },
        { bank: 'west', account, amount },
      ];
      write({ type: 'call', transfer: { id, mode, intent, legs } });
      write({ type: 'begin', id, xid });
      write({ type: 'register', xid, branchId: 1, keys: [KEY] });
      write({ type: 'leg', id });
      if (commits) write({ type: 'commit', id });
      write({ type: 'phase-two', xid, branchId: 1, verb: commits ? 'commit' : 'rollback' });
      write({ type: 'reply', id, error: commits ? undefined : { code: 'DELIBERATE' } });
      statuses.set(xid, commits ? 'committed' : 'rolled-back');
      for (const leg of commits ? legs : []) {
        books[leg.bank].accounts.push({ id: account, balance: leg.amount, reserved: 0 });
        books[leg.bank].entries.push({ transfer: id, state: 'booked' });
      }
    }
  }
  write({ type: 'register', xid: 'x-other', keys: [KEY], error: { code: 'LOCK_CONFLICT' } });

  const replicas = ['n1', 'n2'].map((id) => ({ id, statuses, leftovers: [], storedState: 'a' }));
  return {
    events,
    statuses,
    books,
    findings: { replicas, books, databaseLeftovers: [], stuck: [] },
    demands: { faults: ['kill-node'], commits: 1, undos: 1, conflicts: 1 },
    /** The line of one type about the transfer with this id. */
    line: (type, id) =>
      events.find((one) => one.type === type && (one.id === id || one.xid === `x-${id}`)),
    drop: (event) => events.splice(events.indexOf(event), 1),
  };
}

function violationsAfter(spoil) {
  const run = soundRun();
  spoil(run);
  const digest = new Digest();
  for (const event of run.events) digest.add(event);
  return check(digest, run.findings, run.demands).checks.flatMap(({ violations }) => violations);
}

/** The second transfer is granted the key just before or after a line of the first. */
const grantNear = (type, first, second, offsetMs) => (run) => {
  run.line('register', second).endMs = run.line(type, first).endMs + offsetMs;
};

describe('the checker accepts', () => {
  test.each(
    Object.entries({
      'a sound run': () => {},
      'OUTCOME_UNKNOWN for either outcome': ({ line }) => {
        line('reply', 'at-commit').error = { code: 'OUTCOME_UNKNOWN' };
        line('reply', 'at-throw').error = { code: 'OUTCOME_UNKNOWN' };
      },
      'a commit whose caller was killed': ({ line, drop }) => drop(line('reply', 'xa-commit')),
      'a call that never began': ({ events }) =>
        events.push({ type: 'call', transfer: { id: 'late', mode: 'at', legs: [] } }),
      'a key that passes on once its commit is asked for': grantNear(
        'commit',
        'at-commit',
        'at-throw',
        1,
      ),
      'a key that passes on once its branch is withdrawn': (run) => {
        const { endMs } = run.line('leg', 'at-throw');
        run.drop(run.line('phase-two', 'at-throw'));
        run.events.push({ type: 'withdraw', xid: 'x-at-throw', branchId: 1, endMs });
        run.line('register', 'tcc-commit').endMs = endMs + 1;
      },
      'a key that one transaction takes twice': ({ events, line }) =>
        events.push(
          { ...line('register', 'at-throw'), branchId: 2 },
          { ...line('phase-two', 'at-throw'), branchId: 2 },
        ),
      'a grant that a frozen RM hears of after its undo': ({ line }) => {
        line('register', 'at-throw').endMs = line('leg', 'tcc-commit').endMs;
      },
    }),
  )('%s', (_story, spoil) => {
    expect(violationsAfter(spoil)).toEqual([]);
  });
});

describe('the checker reports', () => {
  test.each([
    [
      'a rollback that was not undone',
      ({ books }) => {
        books.west.accounts[0].balance += 100;
        books.west.entries.push({ transfer: 'at-throw', state: 'booked' });
      },
      /^Account 0 in west has 107, not 7/,
      /^at-throw .* is rolled-back, but in west it is booked/,
    ],
    [
      'a commit that one bank lost, with its account',
      ({ books }) => (books.east.accounts.pop(), books.east.entries.pop()),
      /^Account 3 in east is gone/,
      /^saga-commit .* is committed, but in east it is missing/,
    ],
    [
      'a step that took effect twice, and an entry from nowhere',
      ({ books }) =>
        books.east.entries.push(books.east.entries[3], { transfer: 'stray', state: 'booked' }),
      /it is booked and booked/,
      /stray, which nobody called/,
    ],
    [
      'money that stays reserved',
      ({ books }) => (books.east.accounts[1].reserved = 5),
      /still has 5 reserved/,
    ],
    [
      'an error for a transfer that committed',
      ({ line }) => (line('reply', 'xa-commit').error = { code: 'UNAVAILABLE' }),
      /^xa-commit .* is committed, but its caller was told that it failed/,
    ],
    [
      'success for a transfer that rolled back',
      ({ line }) => delete line('reply', 'saga-throw').error,
      /^saga-throw .* is rolled-back, but its caller was told that it committed/,
    ],
    [
      'a commit that nobody asked for',
      ({ line, drop }) => drop(line('commit', 'tcc-commit')),
      /^tcc-commit .* never asked/,
    ],
    [
      'a commit in spite of a failed branch',
      ({ events }) => (events[1].transfer.intent = 'refuse'),
      /^at-commit .* although it failed/,
    ],
    [
      'a forgotten transaction',
      ({ statuses, demands }) => (statuses.delete('x-at-throw'), (demands.undos = 0)),
      /has forgotten at-throw/,
    ],
    [
      'the wrong phase two, even if it failed',
      ({ events, line }) =>
        events.push({ ...line('phase-two', 'xa-commit'), verb: 'rollback', error: { code: 'E' } }),
      /of x-xa-commit, which is committed, was given a rollback/,
    ],
    [
      'a branch whose phase two never succeeded',
      ({ line }) => (line('phase-two', 'xa-commit').error = { code: 'ECONNRESET' }),
      /of x-xa-commit, .* was never finished/,
    ],
    [
      "a key that is granted before its holder's commit",
      grantNear('commit', 'at-commit', 'at-throw', -1),
      /^x-at-throw got east\/account:0 .* while x-at-commit held it/,
    ],
    [
      "a key that is granted before its holder's undo is done, after a commit that lost",
      (run) => {
        run.events.push({ ...run.line('leg', 'at-throw'), type: 'commit' });
        grantNear('phase-two', 'at-throw', 'tcc-commit', -1)(run);
      },
      /^x-tcc-commit got .* while x-at-throw held it/,
    ],
    [
      'what is left on any replica, or in a database',
      ({ findings }) => {
        findings.replicas[1].leftovers.push('a lock');
        findings.databaseLeftovers.push('an undo record');
      },
      /a lock/,
      /an undo record/,
    ],
    [
      'replicas that differ',
      ({ findings, statuses }) => {
        findings.replicas[1].storedState = 'b';
        findings.replicas[1].statuses = new Map(statuses).set('x-xa-throw', 'committed');
      },
      /n1 and n2 store different states/,
      /x-xa-throw is rolled-back on n1, and committed on n2/,
    ],
    [
      'a stored state that does not load',
      ({ findings }) => (findings.replicas[1].storedState = { message: 'damaged' }),
      /n2's state does not load: damaged/,
    ],
    [
      'a service that hangs, and errors that only a bug explains',
      ({ findings, line }) => {
        findings.stuck.push('rm2');
        line('reply', 'at-throw').error = { code: 'TypeError', message: 'f is not a function' };
        line('reply', 'xa-throw').error = { code: 'Error', message: 'Broken invariant: order' };
      },
      /rm2 did not finish/,
      /TypeError/,
      /Broken invariant/,
    ],
    [
      'a run that missed a fault, conflicts, and rollbacks with something to undo',
      ({ demands, events, line }) => {
        demands.faults.push('kill-rm');
        events.pop();
        line('leg', 'xa-throw').error = { code: 'ECONNRESET' };
      },
      /never met kill-rm/,
      /0 lock conflicts/,
      /0 rollbacks after a write in xa/,
    ],
    [
      'a run with too few commits',
      ({ demands }) => (demands.commits = 2),
      ...MODES.map((mode) => new RegExp(`1 commits in ${mode}, and needs 2`)),
    ],
  ])('%s', (_story, spoil, ...patterns) => {
    expect(violationsAfter(spoil)).toEqual(patterns.map((one) => expect.stringMatching(one)));
  });
});
