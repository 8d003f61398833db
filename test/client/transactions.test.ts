import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { limits } from '../../src/protocol/limits.js';
import { eventually } from '../support/eventually.js';
import { clientOf, failure, gate, LONG_MS, recorded, sharedCluster } from './support.js';

const shared = sharedCluster(1);
const boom = new Error('boom');

describe('outcomes', () => {
  test('a transaction commits when its function returns, and gives back the value', async () => {
    const { tc } = shared;
    const seats = await recorded(tc);
    const xid = await tc.transaction(
      async (tx) => {
        await seats.register(tx.xid, { data: 'a' });
        expect(await tc.status(tx.xid)).toBe('active');
        return tx.xid;
      },
      { name: 'purchase' },
    );
    expect(await tc.waitFor(xid)).toBe('committed');
    expect(seats.calls).toEqual(['commit:a']);
  });

  test('a throw is rethrown as it is, once the undo is done', async () => {
    const tc = await clientOf(shared.cluster.endpoints, { rollbackWaitMs: LONG_MS });
    let undone = false;
    const seats = await recorded(tc, { rollback: () => sleep(50).then(() => (undone = true)) });
    const run = tc.transaction(async (tx) => {
      await seats.register(tx.xid);
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
    expect(undone).toBe(true);
  });

  test('an undo that hangs delays the throw only for rollbackWaitMs', async () => {
    const tc = await clientOf(shared.cluster.endpoints, { rollbackWaitMs: 50 });
    const undo = gate();
    const seats = await recorded(tc, { rollback: () => undo.opened });
    let xid = '';
    const run = tc.transaction(async (tx) => {
      await seats.register((xid = tx.xid));
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
    expect(await tc.status(xid)).toBe('rolling-back');
    undo.open();
    expect(await tc.waitFor(xid)).toBe('rolled-back');
  });

  test('a function that rolls back and returns is not reported as committed', async () => {
    const run = shared.tc.transaction((tx) => tx.rollback());
    expect((await failure(run, 'ROLLED_BACK')).message).toContain('a rollback was requested');
  });

  test('commit and rollback can be repeated, and never report the other outcome', async () => {
    const [committed, rolledBack] = [await shared.tc.begin(), await shared.tc.begin()];
    for (let round = 0; round < 2; round++) {
      await committed.commit();
      await rolledBack.rollback();
      expect((await failure(committed.rollback(), 'NOT_ACTIVE')).xid).toBe(committed.xid);
      expect((await failure(rolledBack.commit(), 'ROLLED_BACK')).xid).toBe(rolledBack.xid);
    }
  });

  test('commit returns at the decision, or after phase two if asked to wait', async () => {
    const phaseTwo = gate();
    const seats = await recorded(shared.tc, { commit: () => phaseTwo.opened });
    const tx = await shared.tc.begin();
    await seats.register(tx.xid);
    await tx.commit();
    expect(await shared.tc.status(tx.xid)).toBe('committing');
    setTimeout(phaseTwo.open, 50);
    await tx.commit({ waitMs: LONG_MS });
    expect(await shared.tc.status(tx.xid)).toBe('committed');
  });

  test('disposing of a transaction rolls it back, unless it was committed', async () => {
    const [left, committed] = [await shared.tc.begin(), await shared.tc.begin()];
    await committed.commit();
    for (const tx of [left, committed]) await tx[Symbol.asyncDispose]();
    expect(await shared.tc.status(left.xid)).toBe('rolled-back');
    expect(await shared.tc.status(committed.xid)).toBe('committed');
  });

  test('C01: a commit that races the timeout is told the one decision that its branch gets', async () => {
    const { tc } = shared;
    const seats = await recorded(tc);
    const race = async (delayMs: number) => {
      const tx = await tc.begin({ timeoutMs: 2000 });
      const due = sleep(delayMs);
      await seats.register(tx.xid, { data: tx.xid });
      await due;
      const told = await tx.commit().then(
        () => 'committed',
        (error) => (expect(error.code).toBe('ROLLED_BACK'), 'rolled-back'),
      );
      expect(await tc.waitFor(tx.xid)).toBe(told);
      const calls = new Set(seats.calls.filter((call) => call.endsWith(`:${tx.xid}`)));
      expect([...calls]).toEqual([`${told === 'committed' ? 'commit' : 'rollback'}:${tx.xid}`]);
      return told;
    };
    const delays = [0, ...Array.from({ length: 150 }, (_, index) => 1900 + index), 2500];
    expect(new Set(await Promise.all(delays.map(race))).size).toBe(2);
  });

  test('C02: a commit after the timeout says that the transaction was rolled back, and why', async () => {
    const { tc } = shared;
    const run = tc.transaction((tx) => tc.waitFor(tx.xid), { timeoutMs: 20 });
    expect((await failure(run, 'ROLLED_BACK')).message).toContain('timeout');
  });

  test('an XID that the cluster never issued is unknown, and has no outcome to wait for', async () => {
    const seats = await recorded(shared.tc);
    expect(await shared.tc.status('10.0.0.1:8091:77')).toBe('unknown');
    await failure(shared.tc.waitFor('10.0.0.1:8091:77'), 'OUTCOME_UNKNOWN');
    await failure(seats.register('10.0.0.1:8091:77'), 'NOT_ACTIVE');
  });

  test('waitFor gives up at its timeout, and says where the transaction stands', async () => {
    const tx = await shared.tc.begin();
    const error = await failure(shared.tc.waitFor(tx.xid, { timeoutMs: 30 }), 'TIMEOUT');
    expect(error.message).toContain('still active');
  });
});

describe('scopes', () => {
  test('the XID follows async calls, and concurrent transactions keep their own', async () => {
    const { tc } = shared;
    const run = (delayMs: number) =>
      tc.transaction(async (tx) => {
        await new Promise((resolve) => setTimeout(resolve, delayMs));
        await tc.status(tx.xid);
        expect([tc.xid, tc.scope?.xid, tc.headers()]).toEqual([tx.xid, tx.xid, { TX_XID: tx.xid }]);
        return tx.xid;
      });
    expect(new Set(await Promise.all([3, 1, 2].map(run))).size).toBe(3);
    expect([tc.xid, tc.scope, tc.headers()]).toEqual([undefined, undefined, {}]);
  });

  test('each client has a current transaction of its own', async () => {
    const [first, second] = [shared.tc, await clientOf(shared.cluster.endpoints)];
    await first.transaction(async (outer) => {
      expect(second.xid).toBeUndefined();
      await second.transaction(async (inner) => {
        expect(inner.xid).not.toBe(outer.xid);
        expect([first.xid, second.xid]).toEqual([outer.xid, inner.xid]);
        expect(first.outside(() => [first.xid, second.xid])).toEqual([undefined, inner.xid]);
      });
    });
  });

  test('a transaction inside another, or inside join, joins it and commits nothing', async () => {
    const { tc } = shared;
    await tc.transaction(async (outer) => {
      const scope = tc.scope;
      expect(await tc.transaction((inner) => inner.xid, { timeoutMs: 1 })).toBe(outer.xid);
      expect(await tc.join(outer.xid, () => tc.scope)).toBe(scope);
      expect(await tc.status(outer.xid)).toBe('active');
    });
    const tx = await tc.begin();
    expect(await tc.join(tx.xid, () => tc.transaction((inner) => inner.xid))).toBe(tx.xid);
    expect(await tc.status(tx.xid)).toBe('active');
  });

  test('a nested transaction that throws rolls back the whole, even if the error is swallowed', async () => {
    const { tc } = shared;
    const seats = await recorded(tc);
    const swallow = () =>
      expect(
        tc.transaction(async (tx) => {
          await seats.register(tx.xid);
          throw boom;
        }),
      ).rejects.toBe(boom);
    expect((await failure(tc.transaction(swallow), 'ROLLED_BACK')).cause).toBe(boom);

    const remote = await tc.begin();
    await failure(tc.join(remote.xid, swallow), 'ROLLED_BACK');
    await failure(remote.commit({ waitMs: LONG_MS }), 'ROLLED_BACK');
    await eventually(() => expect(seats.calls).toEqual(['rollback', 'rollback']));
  });

  test('a nested throw does not claim a rollback of a transaction that is committed', async () => {
    const { tc } = shared;
    const tx = await tc.begin();
    await tx.commit();
    const swallow = () => tc.transaction(() => Promise.reject(boom)).catch(() => {});
    await failure(tc.join(tx.xid, swallow), 'NOT_ACTIVE');
  });

  test('a nested transaction that was not awaited stops the commit', async () => {
    const { tc } = shared;
    const late = gate();
    const run = tc.transaction(() => void tc.transaction(() => late.opened));
    const { xid } = await failure(run, 'ROLLED_BACK');
    late.open();
    expect(await tc.status(xid!)).toBe('rolled-back');
  });

  test('a throw from join is passed on, and leaves the decision to the owner', async () => {
    const tx = await shared.tc.begin();
    await expect(shared.tc.join(tx.xid, () => Promise.reject(boom))).rejects.toBe(boom);
    await tx.commit();
  });

  test('join with no header runs in no transaction, and with a bad one does not run', async () => {
    const { tc } = shared;
    await tc.transaction(async (tx) => {
      for (const absent of [undefined, null, '', []]) {
        expect(await tc.join(absent, () => tc.xid)).toBeUndefined();
      }
      expect(await tc.join([tx.xid], () => tc.xid)).toBe(tx.xid);
      for (const bad of ['a, b', ['a', 'b'], 'a\r\nb', 'é', 'x'.repeat(129), 7, {}]) {
        await failure(tc.join(bad, expect.unreachable), 'INVALID_ARGUMENT');
      }
    });
  });

  test('work that outlives its scope is refused, unless it was started outside', async () => {
    const { tc } = shared;
    const later = gate();
    const { xid, straggler, detached } = await tc.transaction((tx) => ({
      xid: tx.xid,
      straggler: later.opened.then(() => {
        expect([tc.xid, tc.scope?.ended]).toEqual([tx.xid, true]);
        expect(() => tc.scope?.enlist({ end() {} })).toThrow(/outlived/);
        return tc.transaction(expect.unreachable);
      }),
      detached: tc.outside(() => later.opened.then(() => tc.transaction((own) => own.xid))),
    }));
    later.open();
    await failure(straggler, 'NOT_ACTIVE');
    expect(await detached).not.toBe(xid);
  });

  test('participants end before the commit, and one that throws makes it a rollback', async () => {
    const { tc } = shared;
    const seen: string[] = [];
    const note = (xid: string) => ({
      end: async (outcome: string) => void seen.push(`${outcome} while ${await tc.status(xid)}`),
    });
    let xid = '';
    const run = tc.transaction((tx) => {
      xid = tx.xid;
      tc.scope!.enlist(note(xid));
      tc.scope!.enlist({ end: () => void seen.push('removed') })();
      tc.scope!.enlist({ end: () => Promise.reject(boom) });
      tc.scope!.enlist(note(xid));
    });
    await expect(run).rejects.toBe(boom);
    expect(seen).toEqual(['returned while active', 'threw while active']);
    expect(await tc.status(xid)).toBe('rolled-back');
  });

  test("a participant's error does not replace the function's own", async () => {
    const run = shared.tc.transaction(() => {
      shared.tc.scope!.enlist({ end: () => Promise.reject(new Error('second')) });
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
  });

  test('a handler inherits no XID, even from a client that was made inside a transaction', async () => {
    const { tc } = shared;
    const seen: unknown[] = [];
    const xid = await tc.transaction(async () => {
      const inner = await clientOf(shared.cluster.endpoints);
      return inner.transaction(async (tx) => {
        const seats = await recorded(inner, { commit: () => seen.push(tc.xid, inner.xid) });
        await seats.register(tx.xid);
        return tx.xid;
      });
    });
    await tc.waitFor(xid);
    expect(seen).toEqual([undefined, undefined]);
  });
});

describe('bad arguments', () => {
  test('a bad call is refused with its cause, and the calls beside it succeed', async () => {
    const { tc } = shared;
    const seats = await recorded(tc);
    const { xid } = await tc.begin();
    const branch = await seats.register(xid);
    const handlers = { commit() {}, rollback() {} };
    const bad: [Promise<unknown>, string][] = [
      ...[NaN, -1, 0, Infinity, 2 ** 32, '5', null].map((timeoutMs) => [
        tc.begin({ timeoutMs }),
        'timeoutMs must be a number',
      ]),
      [tc.begin({ timeout: 5 }), "one of name, timeoutMs, but is 'timeout'"],
      [tc.begin(5000), 'options must be an object'],
      [tc.begin({ name: 'x'.repeat(513) }), 'at most 512'],
      [tc.transaction({}), 'must be a function'],
      [tc.join(xid), 'must be a function'],
      [tc.status(undefined), 'xid must be a string'],
      [tc.waitFor(xid, { timeoutMs: -1 }), 'timeoutMs'],
      [tc.resource('', handlers), 'not empty'],
      [tc.resource('a', { commit() {} }), 'The rollback handler'],
      [tc.resource('a'), 'The commit handler'],
      [tc.resource('a', handlers, { lockScope: 1 }), 'lockScope'],
      [seats.register(tc.xid), 'xid must be a string, but is undefined'],
      [seats.register(xid, { locks: 'a' }), 'locks must be an array'],
      [seats.register(xid, { locks: [''] }), 'not empty'],
      [seats.register(xid, { locks: [1] }), 'A lock key must be a string'],
      [seats.register(xid, { locks: new Array(1) }), 'A lock key must be a string'],
      [seats.register(xid, { locks: ['\udc00'] }), 'lone surrogate'],
      [seats.register(xid, { locks: ['k'.repeat(limits.lockKeyLength + 1)] }), 'at most 16384'],
      [seats.register(xid, { locks: [{ scope: 's', keys: 'a' }] }), 'locks must be an array'],
      [seats.register(xid, { lockWaitMs: NaN }), 'lockWaitMs'],
      [seats.register(xid, { mustReport: 'yes' }), 'true or false'],
      [seats.register(xid, { data: Buffer.alloc(2 ** 21) }), 'at most 1048576 bytes'],
      [seats.checkLocks(5, {}), 'xid must be a string'],
      [branch.report('done'), "'prepared', 'failed', 'withdrawn' or 'pending'"],
      [connect([]), 'endpoints must be'],
      [connect('http://127.0.0.1:8191'), 'host:port'],
      [connect('127.0.0.1:70000'), 'host:port'],
      [connect(shared.cluster.endpoints, { requestTimeoutMs: 0 }), 'requestTimeoutMs'],
    ];
    await Promise.all([
      seats.register(xid, { locks: ['😀'], lockWaitMs: 0.5 }),
      ...bad.map(async ([call, message]) => {
        const code = message.startsWith('at most') ? 'LIMIT_EXCEEDED' : 'INVALID_ARGUMENT';
        expect((await failure(call, code)).message).toContain(message);
      }),
    ]);
  });

  test('too many keys for one branch are refused before they are sent', async () => {
    const seats = await recorded(shared.tc);
    const { xid } = await shared.tc.begin();
    const many = new Array(limits.keysPerBranch + 1).fill('k');
    const long = new Array(1025).fill('k'.repeat(limits.lockKeyLength));
    for (const locks of [many, long])
      await failure(seats.register(xid, { locks }), 'LIMIT_EXCEEDED');
  });
});
