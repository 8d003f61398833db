/** The SDK's runner against a leader in this process, where a test can hand a run over and be the operator. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test, vi } from 'vitest';
import { decodeData } from '../../src/client/branch-data.js';
import { failureError } from '../../src/client/connection/operations.js';
import { NeedsAttentionError } from '../../src/client/index.js';
import { pauseMs } from '../../src/client/saga/attempts.js';
import { Execution } from '../../src/client/saga/execution.js';
import { claim } from '../../src/client/saga/lease.js';
import { checkStep } from '../../src/client/saga/step-options.js';
import { ScriptedLeader } from '../node/scripted-leader.js';
import { forever, gate, traced } from './support.js';

class OneSaga {
  readonly node;
  readonly xid;
  /** What a reply waits for before the runner reads it. */
  delay;
  #lastId = 0;
  #answers = new Map();
  #channel;

  constructor(sagaLeaseMs = 300) {
    this.node = new ScriptedLeader({ sagaLeaseMs });
    this.reconnect();
    const start = { name: 'trip', id: 'id', requestKey: '', input: Buffer.alloc(0), timeoutMs: 0 };
    this.xid = this.node.connect().call('startSaga', start).xid;
  }

  reconnect() {
    this.#channel = this.node.leader.accept({
      send: ({ replies }) => replies.forEach(({ id, result }) => this.#answers.get(id)(result)),
      close() {},
    });
  }

  nextRequestKey() {
    return `key ${++this.#lastId}`;
  }

  async request(operation, read) {
    const id = ++this.#lastId;
    const answered = new Promise((resolve) => this.#answers.set(id, resolve));
    this.#channel.send({ requests: [{ id, operation }], results: [] });
    this.node.settle();
    const result = await answered;
    await this.delay?.(operation);
    if (result.$case === 'failure') throw failureError(result.value, operation);
    return read(result);
  }

  /** Runs the code as a new instance, until it lets go or calls `die`. Gives the saga's status. */
  async run(code, errors = []) {
    const death = gate();
    const die = () => (death.open(), forever);
    const definition = { code: (saga) => code(saga, die), errors };
    const execution = new Execution(this, definition, this.xid, await claim(this, this.xid));
    await Promise.race([execution.run(), death.then(() => execution.abandon())]);
    return this.node.coordinator.standing(1).status;
  }

  operate(action) {
    this.node.leader.proposals.submit({ kind: 'operate', transactionId: 1, action });
    this.node.settle();
  }

  get result() {
    return decodeData(this.node.coordinator.sagas.ended(1).result);
  }

  get stall() {
    const { error, evidence } = this.node.coordinator.transactions.get(1).branches[0].stall;
    return { error, ...JSON.parse(evidence) };
  }
}

const unreachable = () => Promise.reject(new Error('A recorded step ran again.'));

describe.concurrent('replay', () => {
  test('a recorded failure replays as the same failure, which the code catches again', async ({
    expect,
  }) => {
    class Declined extends Error {
      code = 51;
    }
    const code = (pay, book) => async (saga, die) => {
      try {
        await saga.step('card', pay);
      } catch (error) {
        if (error instanceof Declined) return saga.step('invoice', () => book(error.code, die));
      }
      return 'paid by card';
    };
    const saga = new OneSaga();
    await saga.run(
      code(
        () => Promise.reject(new Declined()),
        (_, die) => die(),
      ),
      [Declined],
    );
    await saga.run(
      code(unreachable, (reason) => `invoiced after ${reason}`),
      [Declined],
    );
    expect(saga.result).toBe('invoiced after 51');
  });

  test('parallel branches may call their steps in another order', async ({ expect }) => {
    const branch = (saga, name, delayMs, run) => sleep(delayMs).then(() => saga.step(name, run));
    const saga = new OneSaga();
    await saga.run((saga, die) =>
      Promise.all([branch(saga, 'a', 0, () => 'A'), branch(saga, 'b', 30, () => 'B')]).then(die),
    );
    await saga.run((saga) =>
      Promise.all([branch(saga, 'a', 30, unreachable), branch(saga, 'b', 0, unreachable)]),
    );
    expect(saga.result).toEqual(['A', 'B']);
  });

  test('a race has the same winner, and steps of one name the same results', async ({ expect }) => {
    const code = (run) => async (saga) => {
      const branches = ['slow', 'fast'].map(async (speed) => {
        await saga.step('find', () => run(speed));
        return [speed, await saga.step('book', () => run(speed))];
      });
      return [(await Promise.race(branches))[0], await Promise.all(branches)];
    };
    const saga = new OneSaga();
    const run = (speed) => sleep(speed === 'slow' ? 200 : 0, speed);
    let first;
    await saga.run(async (saga, die) => ((first = await code(run)(saga)), die()));
    await saga.run(code(unreachable));
    expect(saga.result).toEqual(first);
    expect(first[1]).toEqual([
      ['slow', 'slow'],
      ['fast', 'fast'],
    ]);
  });

  test('a step whose outcome is unknown is compensated, and is not run again for that', async ({
    expect,
  }) => {
    const { trace, step } = traced();
    const code = async (saga, die) => {
      await saga.step('a', step('a'));
      await saga.step('b', step('b', die));
    };
    const saga = new OneSaga();
    await saga.run(code);
    saga.operate('rollback');
    expect(await saga.run(code)).toBe('rolled-back');
    expect(trace).toEqual(['a', 'b', 'undo b undefined', 'undo a A']);
  });
});

describe.concurrent('code that has changed', () => {
  async function halfway() {
    const saga = new OneSaga();
    const { trace, step } = traced();
    const steps =
      (...names) =>
      async (saga) => {
        for (const name of names) await saga.step(name, step(name));
      };
    await saga.run((saga, die) => steps('a', 'b')(saga).then(die));
    trace.length = 0;
    return { saga, trace, steps };
  }

  test.for([
    ['renames a step', ['a', 'x'], 'b#1'],
    ['inserts a step', ['x', 'a', 'b'], 'a#1'],
    ['swaps two steps', ['b', 'a'], 'a#1'],
    ['drops a step', ['a'], 'b#1'],
  ])(
    'code that %s runs nothing, and goes on once it is put right',
    async ([, names, missing], { expect }) => {
      const { saga, trace, steps } = await halfway();
      expect(await saga.run(steps(...names))).toBe('needs-attention');
      expect(saga.stall).toMatchObject({
        error: expect.stringContaining('no longer matches'),
        step: missing,
        recorded: ['a#1', 'b#1'],
      });
      saga.operate('retry');
      expect(await saga.run(steps('a', 'b', 'c'))).toBe('committed');
      expect(trace).toEqual(['c']);
    },
  );

  test.for(['keep', 'force'])(
    'a compensation that is gone is passed over only on %s',
    async (action, { expect }) => {
      const { saga, trace, steps } = await halfway();
      const code = (saga) => steps('a')(saga).then(() => saga.step('b', unreachable));
      saga.operate('rollback');
      expect(await saga.run(code)).toBe('needs-attention');
      expect([saga.stall.step, trace]).toEqual(['b#1', []]);
      saga.operate(action);
      expect(await saga.run(code)).toBe('rolled-back');
      expect(trace).toEqual(['undo a A']);
    },
  );
});

test.for([
  ['retry', ['b undefined', 'b undefined'], 'needs-attention'],
  ['force', ['b undefined', 'b force', 'a undefined'], 'rolled-back'],
  ['keep', ['b undefined', 'a undefined'], 'rolled-back'],
])(
  "an operator's %s is for the compensation that asked, and no other",
  async ([action, calls, status], { expect }) => {
    const seen = [];
    const step = (name) => ({
      run() {},
      compensate(_, { override }) {
        seen.push(`${name} ${override}`);
        if (name === 'b' && !override)
          throw new NeedsAttentionError('already shipped', { parcel: 7 });
      },
    });
    const code = async (saga) => {
      for (const name of 'ab') await saga.step(name, step(name));
      throw new Error('sold out');
    };
    const saga = new OneSaga();
    await saga.run(code);
    expect(saga.stall).toEqual({ error: 'already shipped', parcel: 7 });
    saga.operate(action);
    expect([await saga.run(code), seen]).toEqual([status, calls]);
  },
);

test('a runner that wakes to an old permission to start a step asks again first', async ({
  expect,
}) => {
  const { trace, step } = traced();
  const code = (saga) => saga.step('a', step('a'));
  const saga = new OneSaga();
  const [frozen, woken] = [gate(), gate()];
  saga.delay = ({ $case }) => $case === 'recordSaga' && (frozen.open(), woken);
  const old = saga.run(code);
  await frozen;
  const oldToken = saga.node.coordinator.transactions.get(1).saga.token;
  saga.delay = ({ value }) => value.token === oldToken && woken;
  saga.operate('rollback');
  saga.node.pass(310);
  expect(await saga.run(code)).toBe('rolled-back');
  // The lease has run out by the leader's clock. It must by the runner's too.
  await sleep(310);
  woken.open();
  await old;
  expect(trace).toEqual(['undo a undefined']);
});

test('after a takeover, a sleep waits only for what is left', async ({
  expect,
  onTestFinished,
}) => {
  const dayMs = 86_400_000;
  const saga = new OneSaga();
  await saga.run((saga, die) =>
    Promise.all([saga.sleep('a day', dayMs), saga.step('beside', die)]),
  );
  vi.setSystemTime(Date.now() + dayMs);
  onTestFinished(() => void vi.useRealTimers());
  const code = (saga) => Promise.all([saga.sleep('a day', dayMs), saga.step('beside', () => 1)]);
  expect(await saga.run(code)).toBe('committed');
});

test('a saga runs for 30 days under 30 leaders, and can still compensate its first step', async ({
  expect,
  onTestFinished,
}) => {
  const hourMs = 3_600_000;
  vi.useFakeTimers({ toFake: ['Date', 'performance', 'setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const { trace, step } = traced();
  const [asked, answered] = [gate(), gate()];
  const approval = () => (asked.open(), answered.then(() => Promise.reject(new Error('No.'))));
  // Hours stand for seconds, or the renewals would take minutes to play.
  const saga = new OneSaga(4 * hourMs);
  const ended = saga.run(async (saga) => {
    await saga.step('hotel', step('hotel'));
    await saga.step('approval', step('approval', approval));
  });
  await asked;

  const entryCount = saga.node.entries.length;
  for (let day = 0; day < 30; day++) {
    saga.node.elect();
    saga.reconnect();
    const rival = saga.node.connect('rival', ['quorate.saga:trip']);
    for (let hour = 0; hour < 24; hour++) {
      saga.node.pass(hourMs, hourMs);
      await vi.advanceTimersByTimeAsync(hourMs);
    }
    expect([rival.tasks, saga.node.entries.length]).toEqual([[], entryCount]);
  }
  answered.open();
  expect(await ended).toBe('rolled-back');
  expect(trace).toEqual(['hotel', 'approval', 'undo approval undefined', 'undo hotel HOTEL']);
});

test('S03: the pause between attempts doubles up to its cap, and stays there for ever', ({
  expect,
}) => {
  const { policy } = checkStep(() => {});
  const pauses = [1, 2, 3, 8, 5000].map((failures) => pauseMs(policy, failures, 0));
  expect(pauses).toEqual([100, 200, 400, 10_000, 10_000]);
  expect(pauseMs(policy, 5000, 1)).toBe(7500);
});
