import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { Decision, ErrorCode, TransactionState } from '../../src/protocol/wire.js';
import type { RaftSettings } from '../../src/raft/settings.js';
import { branchData } from './auditor.js';
import type { Operation, Result } from './client.js';
import { CoordinatorCluster } from './coordinator-cluster.js';
import { Services, registration } from './services.js';
import { corrupt } from './world/network.js';

const EAGER_SNAPSHOTS = { snapshotAfterBytes: 1, logTailBytes: 1, maxInflightAppends: 2 };
/** Enough data that each branch fills a snapshot chunk. */
const CHUNK_FILLING_BYTES = 300_000;

/** Three whole nodes and their clients, with no faults but those that the test makes. */
class Stage {
  readonly cluster: CoordinatorCluster;
  readonly services: Services;
  #lastKey = 0;

  constructor(raftSettings: Partial<RaftSettings> = {}) {
    const founders = ['n1', 'n2', 'n3'];
    this.cluster = new CoordinatorCluster({ seed: 1, founders, tickMs: 10, raftSettings });
    this.cluster.startAll();
    this.cluster.converge();
    this.services = new Services(this.cluster, { clocksAreRight: true });
  }

  /** Sends a request through n2, which starts as a follower. */
  send(operation: Operation): { result?: Result } {
    const pending: { result?: Result } = {};
    this.services.ask(this.services.clients[1]!, operation, (result) => (pending.result = result));
    return pending;
  }

  answerTo(pending: { result?: Result }): Result {
    assert.ok(this.cluster.clock.runUntil(() => pending.result !== undefined, 20_000));
    return pending.result!;
  }

  ask(operation: Operation): Result {
    return this.answerTo(this.send(operation));
  }

  begin(): string {
    const value = { name: 'story', timeoutMs: 60_000, requestKey: `t${++this.#lastKey}` };
    const result = this.ask({ $case: 'begin', value });
    assert.ok(result.$case === 'begin');
    return result.value.xid;
  }

  register(xid: string, key: string, paddingBytes = 0): Operation {
    const requestKey = `b${++this.#lastKey}`;
    const data = branchData(requestKey, paddingBytes);
    return { $case: 'register', value: { ...registration(xid, requestKey, [key]), data } };
  }

  /** Begins a transaction with one branch for each key. */
  open(keys: string[], paddingBytes = 0): string {
    const xid = this.begin();
    for (const key of keys) {
      expect(this.ask(this.register(xid, key, paddingBytes)).$case).toBe('register');
    }
    return xid;
  }

  restart(ids: string[]): void {
    for (const id of ids) this.cluster.crash(id, { noticed: true });
    this.cluster.startAll();
  }
}

const ENDINGS = [
  { ending: 'commit', state: TransactionState.COMMITTED },
  { ending: 'rollback', state: TransactionState.ROLLED_BACK },
] as const;

const CRASHES = [
  { who: 'the leader', ids: ['n1'] },
  { who: 'every node', ids: ['n1', 'n2', 'n3'] },
];

test.each(ENDINGS.flatMap((ending) => CRASHES.map((crash) => ({ ...ending, ...crash }))))(
  'O02: a crash of $who at each step of a $ending leaves no lock and no live record',
  ({ ending, state, ids }) => {
    let crashedAfterTheEnd = false;
    let eventCount = 0;
    for (; !crashedAfterTheEnd; eventCount++) {
      const stage = new Stage();
      const { cluster } = stage;
      const xid = stage.open(['a', 'b']);
      const pending = stage.send({ $case: ending, value: { xid, waitMs: 30_000 } });
      let left = eventCount;
      cluster.clock.runUntil(() => left-- === 0, 10_000);
      crashedAfterTheEnd = pending.result !== undefined;
      expect(cluster.leaderId()).toBe('n1');
      stage.restart(ids);

      expect(stage.answerTo(pending).value).toMatchObject({ state });
      for (const { coordinator } of cluster.converge()) {
        expect([coordinator.transactions.size, coordinator.locks.size]).toEqual([0, 0]);
      }
    }
    expect(eventCount).toBeGreaterThan(20);
  },
);

test('R06: nodes that restart while they take snapshots under load end equal, with their locks', () => {
  const stage = new Stage(EAGER_SNAPSHOTS);
  const { cluster } = stage;
  const held = Array.from({ length: 30 }, (_, round) => {
    const xid = stage.open([`held${round}`]);
    stage.send({ $case: 'commit', value: { xid: stage.open([`freed${round}`]), waitMs: 0 } });
    cluster.clock.runFor(round % 7);
    stage.restart([cluster.ids[round % 3]!]);
    return xid;
  });
  cluster.await('the commits finish', () => cluster.leader()?.coordinator.locks.size === 30);

  for (const { coordinator, replica } of cluster.converge()) {
    expect(replica.status().snapshotIndex).toBeGreaterThan(100);
    expect([...coordinator.transactions.keys()].map((id) => coordinator.xid(id))).toEqual(held);
  }
  expect(stage.ask(stage.register(stage.begin(), 'held0')).value).toMatchObject({
    code: ErrorCode.LOCK_CONFLICT,
  });
});

test.each(['cut short', 'corrupted'])(
  'R06: a snapshot that is %s on its way is discarded and fetched again',
  (fault) => {
    const stage = new Stage(EAGER_SNAPSHOTS);
    const { cluster } = stage;
    cluster.crash('n3', { noticed: true });
    stage.open(['a', 'b', 'c', 'd'], CHUNK_FILLING_BYTES);
    for (const id of ['n1', 'n2']) cluster.replica(id).snapshotNow(() => {});
    cluster.clock.runFor(100);

    const rest = cluster.network.trap(
      ({ message }) => message.kind === 'snapshot-chunk' && message.position >= 2,
    );
    cluster.start('n3');
    cluster.await('the transfer is half done', () => rest.packets.length > 0);
    expect(cluster.machine('n3').disk.loans).toBe(1);
    expect(cluster.node('n3').coordinator.locks.size).toBe(0);
    if (fault === 'cut short') stage.restart(['n1']);
    else cluster.network.inject({ to: 'n3', message: corrupt(rest.packets[0]!.message) });
    rest.lift();

    expect(cluster.converge().map(({ coordinator }) => coordinator.locks.size)).toEqual([4, 4, 4]);
    expect(cluster.counts.get('first snapshot chunk')).toBe(2);
    stage.restart(['n3']);
    expect(cluster.converge()[2]!.coordinator.locks.size).toBe(4);
  },
);

test('a request sent again after a snapshot and a restart of every node gets the same answer', () => {
  const stage = new Stage();
  const { cluster } = stage;
  const again = (operation: Operation): Result => {
    const ask = (): Result => {
      const pending: { result?: Result } = {};
      stage.services.clients[1]!.call(operation, (result) => (pending.result = result));
      return stage.answerTo(pending);
    };
    const first = ask();
    for (const { replica } of cluster.converge()) replica.snapshotNow(() => {});
    cluster.clock.runFor(100);
    for (const { disk } of cluster.machines.values()) expect(disk.entries).toEqual([]);
    stage.restart(cluster.ids);
    expect(ask()).toEqual(first);
    return first;
  };

  const begun = again({ $case: 'begin', value: { name: '', timeoutMs: 0, requestKey: 'once' } });
  assert.ok(begun.$case === 'begin');
  const { xid } = begun.value;
  const unserved = { ...registration(xid, 'once', ['a']), resource: 'unserved' };
  expect(again({ $case: 'register', value: unserved }).$case).toBe('register');
  expect(again({ $case: 'commit', value: { xid, waitMs: 0 } }).value).toMatchObject({
    decision: Decision.COMMIT,
  });
  const transactions = [...cluster.leader()!.coordinator.transactions.values()];
  expect(transactions.map(({ branches }) => branches.length)).toEqual([1]);
});

test('a session that reaches a new leader before it can serve is kept, and then answered', () => {
  const stage = new Stage();
  const { cluster } = stage;
  const xid = stage.open(['a']);
  const successor = cluster.node('n3');
  cluster.leader()!.replica.transferLeadership('n3', () => undefined);
  assert.ok(cluster.clock.runUntil(() => successor.replica.role === 'leader', 1000));
  expect(successor.leader).toBeUndefined();

  const heard = [];
  const session = successor.acceptForwarded({
    send: ({ replies }) => heard.push(...replies.map(({ result }) => result.$case)),
    close: () => heard.push('closed'),
  });
  const operation = { $case: 'status', value: { xid, waitMs: 0 } } as const;
  session.send({ requests: [{ id: 1, operation }], results: [] });
  cluster.await('an answer', () => heard.length > 0);
  expect(heard).toEqual(['transaction']);
});

test('such a session is closed if the leader loses its term before it serves', () => {
  const { cluster } = new Stage();
  const successor = cluster.node('n3');
  cluster.leader()!.replica.transferLeadership('n3', () => undefined);
  assert.ok(cluster.clock.runUntil(() => successor.replica.role === 'leader', 1000));
  for (const id of ['n1', 'n2']) cluster.crash(id);

  let roleWhenClosed;
  successor.acceptForwarded({
    send: () => expect.unreachable(),
    close: () => (roleWhenClosed = successor.replica.role),
  });
  cluster.await('the session is closed', () => roleWhenClosed !== undefined);
  expect(roleWhenClosed).not.toBe('leader');
});
