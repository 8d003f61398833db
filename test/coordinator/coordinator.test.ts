import { beforeEach, describe, expect, test } from 'vitest';
import { REPORT_WAIT_MS } from '../../src/coordinator/coordinator.js';
import { dueBranches } from '../../src/coordinator/transaction.js';
import { CLUSTER_ID, Driver } from './driver.js';

let log: Driver;
beforeEach(() => {
  log = new Driver();
});

const due = (id) => dueBranches(log.coordinator.transactions.get(id)).map((branch) => branch.id);

describe('deciding', () => {
  test('a transaction with no branches finishes at its decision', () => {
    expect(log.commit(log.begin())).toBe('committed');
    expect(log.rollback(log.begin())).toBe('rolled-back');
    expect(log.coordinator.transactions.size).toBe(0);
  });

  test('the first decision stands, whatever comes after it', () => {
    const committed = log.begin({ timeoutMs: 100 });
    const rolledBack = log.begin();
    log.register(committed, ['a']);
    log.register(rolledBack, ['b']);
    log.commit(committed);
    log.rollback(rolledBack);

    log.nowMs += 1000;
    log.apply({ kind: 'expire', transactionId: committed });
    expect(log.rollback(committed)).toBe('committing');
    expect(log.commit(rolledBack)).toBe('rolling-back');
  });

  test('C01: a commit wins up to the last millisecond before the deadline, and loses from then', () => {
    const early = log.begin({ timeoutMs: 100 });
    const late = log.begin({ timeoutMs: 100 });
    log.nowMs += 99;
    log.apply({ kind: 'expire', transactionId: early });
    expect(log.commit(early)).toBe('committed');
    log.nowMs += 1;
    log.commit(late);
    expect(log.coordinator.standing(late)).toEqual({ status: 'rolled-back', outcome: 'timeout' });
  });

  test('a leader with a slow clock cannot bring a deadline back', () => {
    const id = log.begin({ timeoutMs: 100 });
    log.nowMs += 200;
    log.begin();
    log.nowMs -= 10_000;
    expect(log.commit(id)).toBe('rolled-back');
  });

  test('a repeated begin or register finds what the first one made', () => {
    const id = log.begin({ requestKey: 'k' });
    expect(log.begin({ requestKey: 'k' })).toBe(id);
    const branch = log.register(id, ['a'], { requestKey: 'r' });
    expect(log.register(id, ['a'], { requestKey: 'r' })).toBe(branch);
    expect(log.coordinator.transactions.get(id).branches).toHaveLength(1);
  });

  test('C03: a registration that comes after the rollback takes no lock', () => {
    const id = log.begin();
    log.rollback(id);
    expect(log.register(id, ['a'])).toBe('ignored');
    expect(log.coordinator.locks.size).toBe(0);
  });
});

describe('reports', () => {
  test('a commit waits for a branch that must report, and takes no new ones meanwhile', () => {
    const id = log.begin();
    const branch = log.register(id, [], { mustReport: true });
    expect(log.commit(id)).toBe('active');
    expect(log.register(id, ['a'])).toBe('ignored');
    log.report(id, branch, 'prepared', Buffer.from('order 17'));
    expect(log.status(id)).toBe('committing');
    expect(log.coordinator.transactions.get(id).branches[0].data).toEqual(Buffer.from('order 17'));
  });

  test('a report that never comes rolls the commit back', () => {
    const id = log.begin();
    log.register(id, [], { mustReport: true });
    log.commit(id);
    log.nowMs += REPORT_WAIT_MS;
    log.apply({ kind: 'expire', transactionId: id });
    expect(log.coordinator.standing(id).outcome).toBe('phase-one-failed');
  });

  test('a failed branch stops the commit for good, and still gets its rollback', () => {
    const id = log.begin();
    const branch = log.register(id, ['a']);
    log.report(id, branch, 'failed');
    log.report(id, branch, 'prepared');
    expect(log.commit(id)).toBe('rolling-back');
    expect(due(id)).toEqual([branch]);
  });

  test('a withdrawn branch frees its locks and gets no phase two', () => {
    const id = log.begin();
    log.report(id, log.register(id, ['a'], { mustReport: true }), 'withdrawn');
    expect(log.holder('a')).toBeUndefined();
    expect(log.commit(id)).toBe('committed');
  });
});

describe('locks', () => {
  test('R01: a branch gets all of its keys or none', () => {
    const [first, second, third] = [log.begin(), log.begin(), log.begin()];
    log.register(first, ['2']);
    expect(log.register(second, ['1', '2', '3'])).toBe('conflict');
    log.register(third, ['1', '3']);
    expect(['1', '2', '3'].map((key) => log.holder(key))).toEqual([third, first, third]);
  });

  test('the same key in another scope is another lock', () => {
    log.register(log.begin(), ['a']);
    const locks = [{ scope: 'warehouse', keys: ['a'] }];
    expect(log.register(log.begin(), [], { locks })).toBeTypeOf('number');
  });

  test('a commit frees a key at the decision only if every branch that took it allows that', () => {
    const id = log.begin();
    log.register(id, ['early', 'both'], { releaseLocksOnCommit: true });
    const keeping = log.register(id, ['late', 'both']);
    log.commit(id);
    expect(['early', 'both', 'late'].map((key) => log.holder(key))).toEqual([undefined, id, id]);
    log.finish(id, keeping);
    expect(log.coordinator.locks.size).toBe(0);
  });

  test('a rollback goes backwards, and frees a key after the last branch that took it', () => {
    const id = log.begin();
    const first = log.register(id, ['a', 'a'], { releaseLocksOnCommit: true });
    const second = log.register(id, ['a', 'b'], { releaseLocksOnCommit: true });
    log.rollback(id);
    expect(log.finish(id, first)).toBe('ignored');
    log.finish(id, second);
    expect([log.holder('a'), log.holder('b')]).toEqual([id, undefined]);
    log.finish(id, first);
    expect(log.holder('a')).toBeUndefined();
    expect(log.status(id)).toBe('rolled-back');
  });
});

describe('phase two', () => {
  test('R03: a result that comes twice, or after the transaction is gone, does nothing', () => {
    const id = log.begin();
    const [first, second] = [log.register(id, ['a']), log.register(id, ['b'])];
    log.rollback(id);
    expect([log.finish(id, second), log.finish(id, second)]).toEqual(['applied', 'ignored']);
    log.finish(id, first);
    const other = log.begin();
    log.register(other, ['a']);
    expect(log.finish(id, first)).toBe('ignored');
    expect(log.holder('a')).toBe(other);
  });

  test('a stalled rollback keeps its locks and evidence until an operator acts', () => {
    const id = log.begin();
    const [first, second] = [log.register(id, ['a']), log.register(id, ['b'])];
    log.rollback(id);
    const stall = { error: 'dirty write', evidence: '{"current":3}' };
    log.apply({ kind: 'stall-branch', transactionId: id, branchId: second, stall });
    expect(log.status(id)).toBe('needs-attention');
    expect(log.coordinator.transactions.get(id).branches[1].stall).toEqual(stall);
    expect(due(id)).toEqual([]);
    expect(log.coordinator.locks.size).toBe(2);

    log.operate(id, 'force');
    expect(log.coordinator.transactions.get(id).branches.map((b) => b.override)).toEqual([
      undefined,
      'force',
    ]);
    log.finish(id, second);
    log.finish(id, first);
    expect(log.status(id)).toBe('rolled-back');
  });
});

describe('ids and outcomes', () => {
  test('only the exact text of an issued XID names a transaction', () => {
    const id = log.begin();
    expect(log.coordinator.transactionId(`${CLUSTER_ID}-1`)).toBe(id);
    const suffixes = [
      '-2',
      '-0',
      '-01',
      '-',
      '',
      '-1x',
      '-1.0',
      '--1',
      '0-1',
      `-${'9'.repeat(99)}`,
    ];
    for (const xid of [...suffixes.map((s) => CLUSTER_ID + s), 'ffffffffffffffff-1', '1', '-1']) {
      expect(log.coordinator.transactionId(xid), xid).toBeUndefined();
    }
  });

  test('an outcome costs a byte, and is forgotten only when it is old enough', () => {
    const ids = Array.from({ length: 10_000 }, () => log.begin());
    for (const id of ids.slice(1)) log.commit(id);
    expect(log.coordinator.outcomes.bytes).toBeLessThan(2 * ids.length);
    const finishedMs = log.nowMs;
    log.nowMs += 1000;
    log.rollback(ids[0]);

    log.apply({ kind: 'forget-outcomes', beforeMs: finishedMs });
    expect(log.status(ids.at(-1))).toBe('committed');
    log.apply({ kind: 'forget-outcomes', beforeMs: finishedMs + 1 });
    expect([log.status(ids[0]), log.status(ids.at(-1))]).toEqual(['rolled-back', 'unknown']);
  });

  test('a cluster that adopts another’s state leaves the undecided to an operator', () => {
    const undecided = log.begin({ timeoutMs: 100 });
    const branch = log.register(undecided, ['a']);
    const oldXid = log.coordinator.xid(undecided);
    log.apply({ kind: 'adopt', clusterId: 'ffffffffffffffff' });

    log.nowMs += 1e9;
    log.apply({ kind: 'expire', transactionId: undecided });
    expect([log.commit(undecided), log.rollback(undecided)]).toEqual([
      'needs-attention',
      'needs-attention',
    ]);
    expect(log.holder('a')).toBe(undecided);
    expect(log.coordinator.xid(undecided)).toBe(oldXid);

    // The old cluster may have given this number to another transaction after the copy was made.
    const next = log.begin();
    expect(log.coordinator.xid(next)).toBe(`ffffffffffffffff-${next}`);
    expect(log.coordinator.transactionId(`${CLUSTER_ID}-${next}`)).toBeUndefined();

    log.operate(undecided, 'commit');
    log.finish(undecided, branch);
    expect(log.status(undecided)).toBe('committed');
  });
});
