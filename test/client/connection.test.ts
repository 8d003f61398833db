import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { connect, type ConnectOptions } from '../../src/client/index.js';
import { limits } from '../../src/protocol/limits.js';
import { ClientBatch, Decision, ErrorCode, TransactionState } from '../../src/protocol/wire.js';
import { eventually } from '../support/eventually.js';
import { startRelay, takeRequests } from './relay.js';
import { barrier, clientOf, failure, gate, LONG_MS, recorded, sharedCluster } from './support.js';

const shared = sharedCluster(1);
const newRelay = () => startRelay(shared.cluster.endpoints[0]);

async function relayed(options?: ConnectOptions) {
  const relay = await newRelay();
  return { relay, tc: await clientOf(relay.address, { discover: false, ...options }) };
}

const refusal = (id: number, code: ErrorCode) => ({
  id,
  result: { $case: 'failure' as const, value: { code, message: 'refused' } },
});

/** A port that accepts connections and never answers, as a frozen process does. */
async function silentPort() {
  const server = createServer({ allowHalfOpen: true }, (socket) =>
    socket.on('error', () => {}).unref(),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { server, address: `127.0.0.1:${server.address().port}` };
}

describe('connect', () => {
  test('an unreachable cluster is reported with the cause for each address, and the cure', async () => {
    const [closed, silent] = [await silentPort(), await silentPort()];
    closed.server.close();
    const attempt = connect([closed.address, silent.address], { connectTimeoutMs: 500 });
    const { message } = await failure(attempt, 'UNAVAILABLE');
    expect(message).toContain(`${closed.address}: ECONNREFUSED; ${silent.address}: no answer`);
    expect(message).toMatch(/client ports.*quorate cluster up/);
  });

  test('no socket is left open to a node that never answers', async () => {
    const { server, address } = await silentPort();
    const sockets: Socket[] = [];
    server.on('connection', (socket) => sockets.push(socket.resume()));
    await failure(connect(address, { connectTimeoutMs: 500 }), 'UNAVAILABLE');
    expect(sockets).toHaveLength(2);
    // Only a socket that is closed for good, and not just half, answers a write with a reset.
    await eventually(() =>
      sockets.every((socket) => (socket.write(Buffer.alloc(1)), socket.destroyed)),
    );
  });

  test('one live node in a list is enough, and it may be named by host', async () => {
    const named = shared.cluster.endpoints[0].replace('127.0.0.1', 'localhost');
    const tc = await clientOf(`${(await silentPort()).address}, ${named}`);
    await barrier(tc);
    expect(tc.cluster).toEqual(shared.tc.cluster);
  });
});

describe('lost messages', () => {
  test('C02: a commit whose reply is lost is repeated, and says that it committed', async () => {
    const { relay, tc } = await relayed();
    const tx = await tc.begin();
    relay.fromNode = (batch, link) => {
      if (batch.replies.length > 0 && relay.sessions === 1) link.cut();
    };
    await tx.commit();
    expect(relay.sessions).toBe(2);
    expect(await tc.status(tx.xid)).toBe('committed');
  });

  test('a begin and a register whose replies are lost take effect once', async () => {
    const { relay, tc } = await relayed();
    const seats = await recorded(tc);
    const answers: unknown[] = [];
    relay.fromNode = ({ replies }, link) => {
      if (replies.length > 0 && answers.push(replies[0].result?.value) % 2 === 1) link.cut();
    };
    const tx = await tc.begin();
    const { branchId } = await seats.register(tx.xid, { locks: ['a'] });
    expect(answers).toEqual([{ xid: tx.xid }, { xid: tx.xid }, { branchId }, { branchId }]);
    relay.fromNode = () => {};
    await tx.commit({ waitMs: LONG_MS });
    expect(seats.calls).toEqual(['commit']);
  });

  test('C03: a registration that arrives after the rollback is refused and leaves no lock', async () => {
    const { relay, tc } = await relayed();
    const seats = await recorded(tc);
    const tx = await shared.tc.begin();
    const held = new Promise<() => void>((resolve) => {
      relay.fromClient = (batch, link) => {
        const requests = takeRequests(batch, 'register');
        if (requests.length > 0) resolve(() => link.toNode({ requests }));
      };
    });
    const late = failure(seats.register(tx.xid, { locks: ['a'] }), 'ROLLED_BACK');
    const deliver = await held;
    await tx.rollback({ waitMs: LONG_MS });
    deliver();
    await late;
    await seats.checkLocks(undefined, { locks: ['a'] });
  });

  test('a waiter that is sent again has the same keys, and only the rest of its wait', async () => {
    const { relay, tc } = await relayed();
    const seats = await recorded(tc);
    const [holder, waiter] = [await tc.begin(), await tc.begin()];
    await seats.register(holder.xid, { locks: ['a'] });
    const sent = [];
    relay.fromClient = ({ requests }) => {
      for (const { operation } of requests) {
        if (operation?.$case === 'register') sent.push(operation.value);
      }
    };
    const keys = ['a'];
    const waiting = seats.register(waiter.xid, {
      locks: [{ scope: seats.name, keys }],
      lockWaitMs: LONG_MS,
    });
    keys[0] = 'changed';
    await eventually(() => expect(sent).toHaveLength(1));
    relay.cut();
    await eventually(() => expect(sent).toHaveLength(2));
    expect(sent[1].lockWaitMs).toBeLessThan(LONG_MS);
    expect({ ...sent[1], lockWaitMs: LONG_MS }).toEqual(sent[0]);
    await holder.commit();
    await waiting;
  });

  test('a handler that is still running is not started again after a reconnection', async () => {
    const { relay, tc } = await relayed();
    const phaseTwo = gate();
    const seats = await recorded(tc, { commit: () => phaseTwo.opened });
    let deliveries = 0;
    relay.fromNode = ({ tasks }) => void (deliveries += tasks.length);
    const tx = await tc.begin();
    await seats.register(tx.xid);
    await tx.commit();
    await eventually(() => expect(seats.calls).toHaveLength(1));
    relay.cut();
    await eventually(() => expect(deliveries).toBe(2));
    await barrier(tc);
    phaseTwo.open();
    expect(await tc.waitFor(tx.xid)).toBe('committed');
    expect([seats.calls, deliveries]).toEqual([['commit'], 2]);
  });

  test('an unanswered commit has an unknown outcome, and one that was never sent does not', async () => {
    const { relay, tc } = await relayed({ requestTimeoutMs: 1500 });
    const [sent, unsent] = [await tc.begin(), await tc.begin()];
    relay.fromNode = (batch) => void (batch.replies = []);
    expect((await failure(sent.commit(), 'OUTCOME_UNKNOWN')).xid).toBe(sent.xid);

    relay.refusing = true;
    relay.cut();
    await eventually(() => expect(tc.cluster).toBeUndefined());
    const [error] = await Promise.all([
      failure(unsent.commit(), 'UNAVAILABLE'),
      failure(sent.commit(), 'OUTCOME_UNKNOWN'),
    ]);
    expect(error.message).toContain(`no node can be reached (${relay.address}`);
    expect(await shared.tc.status(sent.xid)).toBe('committed');
    expect(await shared.tc.status(unsent.xid)).toBe('active');
  });

  test.each([TransactionState.UNKNOWN, TransactionState.NEEDS_ATTENTION])(
    'state %i with no decision is neither a commit nor a rollback',
    async (state) => {
      const { relay, tc } = await relayed();
      const tx = await tc.begin();
      relay.fromNode = ({ replies }) => {
        for (const { result } of replies) {
          Object.assign(result!.value, { state, decision: Decision.UNSPECIFIED });
        }
      };
      await failure(tx.commit(), 'OUTCOME_UNKNOWN');
      await failure(tx.rollback(), 'OUTCOME_UNKNOWN');
    },
  );

  test('C05: after a rollback call has failed, the next piece of work has no XID', async () => {
    const { relay, tc } = await relayed({ requestTimeoutMs: 1500, rollbackWaitMs: 0 });
    const lost = [];
    relay.fromClient = (batch) => void lost.push(...takeRequests(batch, 'rollback'));
    const boom = new Error('boom');
    await expect(tc.transaction(() => Promise.reject(boom))).rejects.toBe(boom);
    expect(lost).toHaveLength(1);
    expect([tc.xid, tc.headers()]).toEqual([undefined, {}]);
    expect(await tc.transaction((tx) => tx.xid)).not.toBe(lost[0].operation.value.xid);
  });
});

describe('flow', () => {
  test('the calls of one turn share a batch, and large ones are split', async () => {
    const { relay, tc } = await relayed();
    const seats = await recorded(tc);
    const batches: ClientBatch[] = [];
    relay.fromClient = (batch) => void (batch.requests.length > 0 && batches.push(batch));
    const [tx] = await Promise.all(Array.from({ length: 100 }, () => tc.begin()));
    expect(batches.splice(0).map((batch) => batch.requests.length)).toEqual([100]);

    const data = Buffer.alloc(400_000);
    await Promise.all(Array.from({ length: 6 }, () => seats.register(tx.xid, { data })));
    expect(batches.map((batch) => batch.requests.length)).toEqual([2, 2, 2]);
  });

  test('a request so large that it silences its node each time is waited for in the end', async () => {
    const { relay, tc } = await relayed({ requestTimeoutMs: LONG_MS });
    const seats = await recorded(tc);
    const tx = await tc.begin();
    relay.fromClient = ({ requests }, link) => {
      if (requests.some(({ operation }) => operation?.$case === 'register')) link.stall(2000);
    };
    const locks = Array.from({ length: 1000 }, (_, number) => `${number}`.padEnd(1500, 'k'));
    await seats.register(tx.xid, { locks });
    await tx.commit({ waitMs: LONG_MS });
    expect(seats.calls).toEqual(['commit']);
  });

  test('an overloaded cluster is asked again until it has room', async () => {
    const { relay, tc } = await relayed();
    let refusals = 0;
    relay.fromClient = (batch, link) => {
      for (const { id } of refusals < 3 ? takeRequests(batch, 'begin') : []) {
        refusals++;
        link.toClient({ replies: [refusal(id, ErrorCode.OVERLOADED)] });
      }
    };
    await barrier(tc);
    expect([refusals, relay.sessions]).toEqual([3, 1]);
  });

  test('more waiters than a session holds all get an answer, and do not block the commit', async () => {
    const { tc } = shared;
    const seats = await recorded(tc);
    const [holder, other] = [await tc.begin(), await tc.begin()];
    await seats.register(holder.xid, { locks: ['a'] });
    const waiters = Array.from({ length: limits.requestsPerSession + 1000 }, () =>
      tc.waitFor(holder.xid),
    );
    // Its wait runs out in the client's own queue, and it is still told the truth.
    await failure(seats.register(other.xid, { locks: ['a'], lockWaitMs: 20 }), 'LOCK_CONFLICT');
    await holder.commit();
    expect(new Set(await Promise.all(waiters))).toEqual(new Set(['committed']));
  });

  test('a quiet client keeps its session, even when its own event loop stalls', async () => {
    const { relay, tc } = await relayed({ requestTimeoutMs: 1000 });
    let heartbeats = 0;
    relay.fromClient = () => void heartbeats++;
    await eventually(() => expect(heartbeats).toBeGreaterThan(2));
    const call = tc.begin();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300);
    await call;
    await barrier(tc);
    expect(relay.sessions).toBe(1);
  });
});

describe('choosing a node', () => {
  /** Two relays to the one real node, which pose as nodes `a` and `b` of a cluster. */
  async function twoNodes() {
    const [a, b] = [await newRelay(), await newRelay()];
    const nodes = Object.entries({ a, b }).map(([id, { address }]) => ({ id, address }));
    const views = {
      a: { clusterId: 'ours', nodeId: 'a', leaderId: 'a', nodes },
      b: { clusterId: 'ours', nodeId: 'b', leaderId: 'b', nodes },
    };
    a.fromNode = (batch) => void (batch.view &&= views.a);
    b.fromNode = (batch) => void (batch.view &&= views.b);
    const tellA = (change: object) => {
      Object.assign(views.a, change);
      for (const link of a.links) link.toClient({ view: views.a });
    };
    return { a, b, views, tellA, tc: await clientOf(a.address) };
  }

  test('it moves to the leader, and the old session first finishes what it has', async () => {
    const { a, b, tellA, tc } = await twoNodes();
    const seats = await recorded(tc);
    const [holder, waiter] = [await tc.begin(), await tc.begin()];
    await seats.register(holder.xid, { locks: ['a'] });
    const waiting = seats.register(waiter.xid, { locks: ['a'], lockWaitMs: LONG_MS });
    const kinds: unknown[] = [];
    b.fromClient = ({ requests }) => void kinds.push(...requests.map((r) => r.operation?.$case));

    tellA({ leaderId: 'b' });
    await eventually(() => expect(tc.cluster?.nodeId).toBe('b'));
    await sleep(500);
    expect(a.links.size).toBe(1);
    await holder.commit();
    await waiting;
    await eventually(() => expect(a.links.size).toBe(0));
    expect([kinds, seats.calls]).toEqual([['commit'], ['commit']]);
  });

  test('a handler that is running during a move is not started on another instance', async () => {
    const { a, b, views, tellA, tc } = await twoNodes();
    const phaseTwo = gate();
    const seats = await recorded(tc, { commit: () => phaseTwo.opened });
    const standby = await recorded(shared.tc, { name: seats.name });
    const tx = await tc.begin();
    await seats.register(tx.xid);
    await tx.commit();
    await eventually(() => expect(seats.calls).toHaveLength(1));
    let deliveries = 0;
    b.fromNode = (batch) => {
      batch.view &&= views.b;
      deliveries += batch.tasks.length;
    };

    tellA({ leaderId: 'b' });
    await eventually(() => expect(tc.cluster?.nodeId).toBe('b'));
    await barrier(tc);
    phaseTwo.open();
    await eventually(() => expect(a.links.size).toBe(0));
    expect([await tc.status(tx.xid), deliveries, standby.calls]).toEqual(['committed', 0, []]);
  });

  test("R08: it stays put when the leader's advertised address cannot be reached", async () => {
    const { a, tellA, views, tc } = await twoNodes();
    const { server, address } = await silentPort();
    tellA({ leaderId: 'c', nodes: [...views.a.nodes, { id: 'c', address }] });
    await once(server, 'connection');
    await barrier(tc);
    expect([tc.cluster?.nodeId, a.sessions]).toEqual(['a', 1]);
  });

  test("it gives nothing to another cluster that answers at the leader's address", async () => {
    const { b, tellA, views, tc } = await twoNodes();
    await recorded(tc);
    let bytes = 0;
    b.fromClient = (batch) => void (bytes += ClientBatch.encode(batch).finish().length);
    views.b.clusterId = 'theirs';
    tellA({ leaderId: 'b' });
    await eventually(async () => {
      await barrier(tc);
      expect(b.sessions).toBeGreaterThan(1);
    });
    expect([tc.cluster?.nodeId, bytes]).toEqual(['a', 0]);
  });

  test('R07: it stops trying a node that was removed', async () => {
    const { a, b, tellA, views, tc } = await twoNodes();
    tellA({ nodes: views.a.nodes.slice(0, 1) });
    await eventually(() => expect(tc.cluster?.nodes).toHaveLength(1));
    a.cut();
    await barrier(tc);
    expect([a.sessions, b.sessions]).toEqual([2, 0]);
  });

  test('it takes a request that a node cannot serve to another', async () => {
    const { a, tc } = await twoNodes();
    a.fromClient = (batch, link) => {
      const replies = batch.requests.splice(0).map(({ id }) => refusal(id, ErrorCode.UNAVAILABLE));
      link.toClient({ replies });
    };
    await barrier(tc);
    expect(tc.cluster?.nodeId).toBe('b');
  });

  test('an idle RM leaves a node that has lost its leader', async () => {
    const { tellA, tc } = await twoNodes();
    tellA({ leaderId: '' });
    await eventually(() => expect(tc.cluster?.nodeId).toBe('b'));
  });

  test('it follows a cluster that was replaced at a given endpoint', async () => {
    const { a, b, views, tc } = await twoNodes();
    b.refusing = true;
    views.a.clusterId = 'restored';
    a.cut();
    await barrier(tc);
    expect(tc.cluster?.clusterId).toBe('restored');
    expect(a.sessions).toBeGreaterThan(2);
  });
});
