/** The parts of the Seata port that need no node. */
import { describe, expect, test } from 'vitest';
import type { Transaction } from '../../src/coordinator/transaction.js';
import {
  Decision,
  Override,
  RollbackReason,
  TaskOutcome,
  TransactionState,
} from '../../src/protocol/wire.js';
import { listNodes } from '../../src/server/seata/discovery.js';
import { parseLockKey, scopeOf } from '../../src/server/seata/lock-keys.js';
import { writeNote } from '../../src/server/seata/notes.js';
import { runTask, XA_DOUBT_MS } from '../../src/server/seata/phase-two.js';
import type { Mode } from '../../src/server/seata/resources.js';
import { commitStatus } from '../../src/server/seata/statuses.js';
import { safeUndoAgeDays } from '../../src/server/seata/undo-sweep.js';
import { BranchStatus, GlobalStatus } from '../../src/server/seata/wire/codes.js';

describe('lock keys', () => {
  const keysOf = (lockKey: string) => parseLockKey('jdbc:mysql://db/shop', lockKey)[0]?.keys;

  test.each([
    ['jdbc:mysql://127.0.0.1:3306/shop', 'shop'],
    ['jdbc:mysql://[::1]/shop?useSSL=false', 'shop'],
    ['jdbc:mysql:loadbalance://a:3306|b:3306/shop', 'shop'],
    ['jdbc:mariadb://db/my%20shop', 'my shop'],
    ['jdbc:mysql://db/100%', '100%'],
    ['jdbc:mysql://db:3306/', 'jdbc:mysql://db:3306/'],
    ['jdbc:postgresql://db/shop', 'jdbc:postgresql://db/shop'],
  ])('%s has the scope %s', (url, scope) => expect(scopeOf(url)).toBe(scope));

  test.each([
    ['t:1,2;u:1_a;t:2,3;', ['t:1', 't:2', 'u:1_a', 't:3']],
    ['t:10:30', ['t:10:30']],
    ['t:;u:1', ['t:', 'u:1']],
    ['t:[1, -2]_7,[1, 3]_7', ['t:[1 -2]_7', 't:[1 3]_7']],
    ['', undefined],
  ])('%j locks %j', (lockKey, keys) => expect(keysOf(lockKey)).toEqual(keys));

  test("A03: binary keys that an old client names by their address share the table's one lock", () => {
    expect(keysOf('t:[B@1b6d3586')).toEqual(keysOf('t:[B@4554617c'));
  });

  test('a short lock key cannot grow into a vast one', () => {
    expect(() => keysOf(`${'t'.repeat(100_000)}:${'1,'.repeat(1000)}`)).toThrow('fewer rows');
  });

  test.each(['t:a;b', 't', ':1', 't:1;b,2;u:3'])('%j is refused, not locked in part', (lockKey) => {
    expect(() => keysOf(lockKey)).toThrow('semicolon');
  });
});

test('C02: only a decision to commit is answered in a way that Java takes for success', () => {
  const { TimeoutRollbacking, TimeoutRollbacked, Finished } = GlobalStatus;
  const failures: number[] = [TimeoutRollbacking, TimeoutRollbacked, Finished];
  for (const state of Object.values(TransactionState)) {
    for (const rollbackReason of Object.values(RollbackReason)) {
      for (const decision of [Decision.UNSPECIFIED, Decision.ROLLBACK, Decision.UNRECOGNIZED]) {
        expect(failures).toContain(commitStatus({ state, decision, rollbackReason }));
      }
    }
  }
  const { COMMITTING, COMMITTED, NEEDS_ATTENTION } = TransactionState;
  for (const state of [COMMITTING, COMMITTED, NEEDS_ATTENTION]) {
    const standing = { state, decision: Decision.COMMIT, rollbackReason: 0 } as const;
    expect(failures).not.toContain(commitStatus(standing));
  }
});

describe('phase two', () => {
  async function run(mode: Mode, status: number, task: object, nowMs = 0) {
    const sent: string[] = [];
    const participant = {
      sagas: { recover: () => Promise.reject(new Error('This is no saga.')) },
      call: async ({ type }: { type: string }) => (sent.push(type), status),
    };
    const whole = {
      ...{ xid: 'x-1', branchId: 1, resource: 'r', data: Buffer.alloc(0) },
      ...{ decision: Decision.ROLLBACK, override: Override.UNSPECIFIED, ...task },
    };
    return { sent, ...(await runTask(participant, { mode, id: 'r' }, whole, nowMs)) };
  }

  test.each([
    ['X02', Decision.COMMIT, BranchStatus.PhaseTwo_CommitFailed_XAER_NOTA_Retryable],
    ['X03', Decision.ROLLBACK, BranchStatus.PhaseTwo_RollbackFailed_XAER_NOTA_Retryable],
  ])(
    '%s: an unknown XA branch is done only once Java cannot hold it',
    async (_, decision, status) => {
      const task = { decision, data: writeNote({ kind: 'xa', registeredMs: 5 }) };
      expect((await run('xa', status, task, XA_DOUBT_MS + 4)).outcome).toBe(TaskOutcome.RETRY);
      expect((await run('xa', status, task, XA_DOUBT_MS + 5)).outcome).toBe(TaskOutcome.DONE);
    },
  );

  test('the opposite of what was asked for is never taken for done', async () => {
    expect((await run('tcc', BranchStatus.PhaseTwo_Committed, {})).outcome).toBe(TaskOutcome.RETRY);
  });

  test("an operator's order to keep the data only drops AT's undo record", async () => {
    const task = { override: Override.KEEP };
    const outcome = TaskOutcome.DONE;
    const status = BranchStatus.PhaseTwo_Committed;
    expect(await run('at', status, task)).toMatchObject({ sent: ['branch-commit'], outcome });
    expect(await run('tcc', status, task)).toMatchObject({ sent: [], outcome });
  });

  test('branch data from a later release is left to an operator', async () => {
    const data = Buffer.from('{"version":2,"kind":"xa","registeredMs":0}');
    const outcome = TaskOutcome.NEEDS_ATTENTION;
    expect(await run('xa', 0, { data })).toMatchObject({ sent: [], outcome });
  });
});

test.each([
  ['nothing is unfinished', 1000, [], 7],
  ['a transaction has been stuck for a month', 1000, [970, 999], 32],
  ['the replica is ten days behind', 990, [], 12],
])('the age for deleting undo rows spares all that is needed when %s', (_, logDay, began, days) => {
  const DAY_MS = 86_400_000;
  const transactions = new Map(began.map((day) => [day, { beganMs: day * DAY_MS } as Transaction]));
  expect(safeUndoAgeDays({ nowMs: logDay * DAY_MS, transactions }, 1000 * DAY_MS)).toBe(days);
});

describe('the listing for registry.type=raft', () => {
  const members = [
    { id: 'a', role: 'voter', attributes: { httpAddress: 'a:1' } },
    { id: 'b', role: 'voter', attributes: { httpAddress: 'b:1', seataAddress: 'b:2' } },
    { id: 'c', role: 'learner', attributes: { httpAddress: 'c:1', seataAddress: 'c:2' } },
  ] as const;

  test('names a stand-in if the leader has no Seata port', () => {
    expect(listNodes('a', { term: 4, leaderId: 'a', members })).toMatchObject({
      term: 4,
      nodes: [{ role: 'LEADER', transaction: { host: 'b', port: 2 } }, { role: 'LEARNER' }],
    });
  });

  test('names the node itself during an election, under an earlier term', () => {
    expect(listNodes('c', { term: 4, leaderId: undefined, members })).toMatchObject({
      term: 3,
      nodes: [{ role: 'FOLLOWER' }, { role: 'LEADER' }],
    });
  });
});
