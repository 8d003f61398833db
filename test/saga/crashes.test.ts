import { fork } from 'node:child_process';
import { once } from 'node:events';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { failureOf } from './support.js';

const FORWARD = ['start', 'a', 'between', 'b', 'end'];
const BACKWARD = ['undo b', 'undo a'];
const STAGES = [...FORWARD, ...BACKWARD];

let cluster, tc, orders;

beforeAll(async () => {
  cluster = await startCluster({ nodes: 3 });
  tc = await connect(cluster.endpoints);
  orders = tc.remoteSaga('order');
});
afterAll(() => tc.close());

/** Starts an instance in a process of its own. It stops each run where `holds` says, until `release`. */
async function startRunner(name, holds?) {
  const child = fork(
    new URL('runner-process.js', import.meta.url),
    [String(cluster.endpoints), name],
    { execArgv: [] },
  );
  const exited = once(child, 'exit');
  const kill = async () => void (child.kill('SIGKILL'), await exited);
  onTestFinished(kill);
  const events = [];
  const held = [];
  await once(child, 'message');
  child.on('message', (event) => {
    events.push(event);
    if (holds?.(event.id, event.point)) held.push(event.number);
    else child.send(event.number, () => {});
  });
  return {
    child,
    held,
    events,
    kill,
    release: () => held.splice(0).forEach((number) => child.send(number)),
    /** The steps and compensations that it has begun for one run. */
    effects: (id) => events.filter((event) => event.id === id && event.details),
  };
}

const points = (events) => events.map(({ point }) => point);
const inputFor = (stage) => ({ fails: BACKWARD.includes(stage), at: new Date(1e12).toJSON() });

/** Starts one run for each stage, on an instance that stops it there. */
async function holdAtEachStage(label) {
  const idOf = (stage) => `${label} at ${stage}`;
  const runner = await startRunner('old', (id, point) => id === idOf(point));
  const runs = await Promise.all(
    STAGES.map(async (stage) => {
      const run = await orders.start(inputFor(stage), { id: idOf(stage) });
      return { stage, id: idOf(stage), run };
    }),
  );
  await eventually(() => runner.held.length === STAGES.length);
  return { runner, runs };
}

/** What the heir must run: the step that was cut off and all after it, but nothing recorded. */
const LEFT = {
  start: ['a', 'b'],
  a: ['a', 'b'],
  between: ['b'],
  b: ['b'],
  end: [],
  'undo b': ['undo b', 'undo a'],
  'undo a': ['undo a'],
};

async function expectTakenOver(runs, old, heir) {
  for (const { stage, id, run } of runs) {
    if (BACKWARD.includes(stage)) {
      expect(await failureOf(run), stage).toMatchObject({ cause: { message: 'sold out' } });
    } else {
      const by = (step) => `${step} by ${LEFT[stage].includes(step) ? 'heir' : 'old'}`;
      expect(await run.result(), stage).toEqual({ input: inputFor(stage), a: by('a'), b: by('b') });
    }
    const effects = heir.effects(id);
    expect(points(effects), stage).toEqual(LEFT[stage]);
    // What was cut off runs again with the same key, and the same input or step result.
    const cutOff = old.effects(id).find(({ point }) => point === stage);
    if (cutOff) expect(effects[0].details, stage).toEqual(cutOff.details);
  }
}

test('S01: after kill -9 of its runner at any stage, a saga resumes with the same values and ends', async () => {
  const { runner, runs } = await holdAtEachStage('killed');
  const heir = await startRunner('heir');
  await runner.kill();
  await expectTakenOver(runs, runner, heir);
});

test('a runner that is frozen at any stage is replaced, and when it wakes can record nothing', async () => {
  const { runner, runs } = await holdAtEachStage('frozen');
  // The heir stops too, so that the old runner wakes while the sagas are still open to change.
  const seen = new Set();
  const heir = await startRunner('heir', (id) => !seen.has(id) && Boolean(seen.add(id)));
  runner.child.kill('SIGSTOP');
  await eventually(() => heir.held.length === STAGES.length);

  const before = runner.events.length;
  const since = () => runner.events.slice(before);
  // Its steps return the moment it wakes, all but one: that shows when it has heard the news.
  const [stillRunning] = runner.events.filter((e) => e.id === 'frozen at b' && e.point === 'b');
  runner.held.splice(runner.held.indexOf(stillRunning.number), 1);
  runner.release();
  runner.child.kill('SIGCONT');
  await eventually(() => points(since()).includes('b aborted'));

  heir.release();
  await expectTakenOver(runs, runner, heir);
  expect(since().filter((event) => event.details)).toEqual([]);
});

test('kill -9 of the leader at any stage restarts no run', async () => {
  const { runner, runs } = await holdAtEachStage('leader killed');
  const rival = await startRunner('rival');
  const { id: leaderId } = await cluster.leader();
  await cluster.kill(leaderId);
  onTestFinished(() => cluster.restart(leaderId).then(() => cluster.caughtUp(leaderId)));
  runner.release();

  for (const { stage, id, run } of runs) {
    const fails = BACKWARD.includes(stage);
    expect(await tc.waitFor(run.xid), stage).toBe(fails ? 'rolled-back' : 'committed');
    const reached = points(runner.events.filter((event) => event.id === id));
    expect(reached, stage).toEqual(fails ? STAGES : FORWARD);
  }
  expect(rival.events).toEqual([]);
});

test('with requests in flight when the leader is killed, each step still runs once', async () => {
  const counts = new Map();
  const count = (key) => void counts.set(key, (counts.get(key) ?? 0) + 1);
  const step = {
    run: ({ idempotencyKey }) => count(idempotencyKey),
    compensate: (_, { idempotencyKey }) => count(idempotencyKey),
  };
  await using saga = await tc.saga('busy', async (saga, fails) => {
    for (let round = 0; round < 3; round++)
      await Promise.all([saga.step('x', step), saga.step('y', step)]);
    if (fails) throw new Error('sold out');
  });
  let going = true;
  let expected = 0;
  const callers = Array.from({ length: 32 }, async (_, caller) => {
    for (let fails = caller % 2 === 0; going; fails = !fails) {
      const { xid } = await saga.start(fails);
      expected += fails ? 12 : 6;
      expect(await tc.waitFor(xid)).toBe(fails ? 'rolled-back' : 'committed');
    }
  });
  const { id: leaderId } = await cluster.leader();
  await eventually(() => counts.size > 500);
  await cluster.kill(leaderId);
  onTestFinished(() => cluster.restart(leaderId).then(() => cluster.caughtUp(leaderId)));
  const atKill = counts.size;
  await eventually(() => counts.size > atKill + 500);
  going = false;
  await Promise.all(callers);
  expect(counts.size).toBe(expected);
  expect(new Set(counts.values())).toEqual(new Set([1]));
});

test('after kill -9 of every node and the runner, sagas resume and ended ones keep their results', async () => {
  const { runner, runs } = await holdAtEachStage('all killed');
  const ended = await orders.start({}, { id: 'ended' });
  const result = await ended.result();
  await Promise.all([runner.kill(), ...cluster.nodes.map(({ id }) => cluster.kill(id))]);
  await Promise.all(cluster.nodes.map(({ id }) => cluster.restart(id)));

  await expectTakenOver(runs, runner, await startRunner('heir'));
  expect(await (await orders.start({}, { id: 'ended' })).result()).toEqual(result);
});
