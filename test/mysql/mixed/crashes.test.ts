// Each test brings one transaction to every stage of a mode, and then kills a process under them all.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { sharedBank } from './setting.js';
import { FENCE_COMMIT } from './sql-gate.js';

const bank = sharedBank(3);

interface Stage {
  /** The decision, or undefined for a stage within phase one. */
  readonly end?: 'commit' | 'rollback';
  /** Where the participant is stopped. Without it, it waits for the decision. */
  readonly at?: readonly ['before' | 'after', RegExp];
}

const WRITE = /UPDATE account/;
const WAITING: Record<string, Stage> = {
  'prepared, then committed': { end: 'commit' },
  'prepared, then rolled back': { end: 'rollback' },
};
const STAGES: Record<string, Record<string, Stage>> = {
  'TCC with a fence': {
    registered: { at: ['before', /INSERT INTO tcc_fence_log/] },
    'in try': { at: ['after', WRITE] },
    'result stored': { at: ['before', FENCE_COMMIT] },
    'try committed but not reported': { at: ['after', FENCE_COMMIT] },
    ...WAITING,
    'in confirm': { end: 'commit', at: ['before', FENCE_COMMIT] },
    'confirmed but not reported': { end: 'commit', at: ['after', FENCE_COMMIT] },
    'in cancel': { end: 'rollback', at: ['before', FENCE_COMMIT] },
    'cancelled but not reported': { end: 'rollback', at: ['after', FENCE_COMMIT] },
  },
  'TCC without a fence': {
    registered: { at: ['before', WRITE] },
    'tried but not reported': { at: ['after', WRITE] },
    ...WAITING,
    'in confirm': { end: 'commit', at: ['before', WRITE] },
    'confirmed but not reported': { end: 'commit', at: ['after', WRITE] },
    'in cancel': { end: 'rollback', at: ['before', WRITE] },
    'cancelled but not reported': { end: 'rollback', at: ['after', WRITE] },
  },
  XA: {
    'started but not registered': { at: ['after', /XA START/] },
    active: { at: ['after', WRITE] },
    ended: { at: ['before', /XA PREPARE/] },
    'prepared but not reported': { at: ['after', /XA PREPARE/] },
    ...WAITING,
    committing: { end: 'commit', at: ['before', /XA COMMIT/] },
    'committed but not reported': { end: 'commit', at: ['after', /XA COMMIT/] },
    'rolling back': { end: 'rollback', at: ['before', /XA ROLLBACK/] },
    'rolled back but not reported': { end: 'rollback', at: ['after', /XA ROLLBACK/] },
  },
};

async function startParticipant() {
  const args = [bank.cluster.endpoints.join(), bank.gate.url];
  const child = fork(new URL('participant.js', import.meta.url), args, { execArgv: [] });
  const exited = once(child, 'exit');
  expect(await Promise.race([once(child, 'message'), exited])).toContain('ready');
  const waiting = new Map<string, (error?: string) => void>();
  child.on('message', ({ xid, error }: { xid: string; error?: string }) =>
    waiting.get(xid)?.(error),
  );
  return {
    /** Gives the error's message, if there is one. */
    debit(mode: string, xid: string, id: number) {
      child.send({ mode, xid, id });
      return new Promise<string | undefined>((resolve) => waiting.set(xid, resolve));
    },
    kill: () => (child.kill('SIGKILL'), exited),
  };
}

let participant: Awaited<ReturnType<typeof startParticipant>>;
beforeAll(async () => void (participant = await startParticipant()));
afterAll(() => participant.kill());

async function reachEveryStage(mode: string) {
  const runs = [];
  for (const [name, { end, at }] of Object.entries(STAGES[mode]!)) {
    const id: number = 10 + runs.length;
    await bank.db.rows('INSERT INTO account VALUES (?, 100, 0)', [id]);
    const tx = await bank.tc.begin();
    const phaseOne = () => participant.debit(mode, tx.xid, id);
    if (end) expect(await phaseOne()).toBeUndefined();
    const hold = at && bank.gate.hold(...at);
    const answer = end ? undefined : phaseOne();
    if (end && hold) await tx[end]({ waitMs: 0 });
    await hold?.reached;
    runs.push({ name, id, tx, end, hold, answer });
  }
  return runs;
}

type Run = Awaited<ReturnType<typeof reachEveryStage>>[number];

async function finish({ name, id, tx }: Run, end: 'commit' | 'rollback') {
  await tx[end]({ waitMs: 0 });
  const outcome = [await bank.tc.waitFor(tx.xid), await bank.account(id)];
  expect(outcome, name).toEqual(
    end === 'commit' ? ['committed', [90, 0]] : ['rolled-back', [100, 0]],
  );
}

async function expectNothingLeft() {
  expect(await bank.prepared()).toEqual([]);
  await bank.db.rows('SELECT * FROM account FOR UPDATE NOWAIT');
}

test.for(Object.keys(STAGES))(
  '%s: another process finishes what a killed participant left at each stage',
  async (mode) => {
    const runs = await reachEveryStage(mode);
    await participant.kill();
    participant = await startParticipant();
    await Promise.all(runs.map((run) => finish(run, run.end ?? 'rollback')));
    await expectNothingLeft();
  },
);

test.for(Object.keys(STAGES))(
  '%s: a transaction at each stage goes on after the leader is killed',
  async (mode) => {
    const runs = await reachEveryStage(mode);
    const { id } = await bank.cluster.leader();
    await bank.cluster.kill(id);
    await Promise.all(
      runs.map(async (run) => {
        run.hold?.release();
        expect(await run.answer, run.name).toBeUndefined();
        await finish(run, run.end ?? 'commit');
      }),
    );
    await expectNothingLeft();
    await bank.cluster.restart(id);
    await bank.cluster.caughtUp(id);
  },
);
