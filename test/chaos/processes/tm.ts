/** A TM: callers that make one transfer after another, and write down what they are told. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { SagaRun } from '../../../src/client/index.js';
import { Random } from '../../simulator/world/random.js';
import { type Failure, failureOf } from '../history.js';
import {
  DeliberateFailure,
  drawTransfer,
  type Mode,
  MODES,
  type Order,
  ordersOf,
  RACED_TIMEOUT_MS,
  type RmName,
  RMS,
  type Transfer,
} from '../transfer.js';
import { serve, startService } from './service.js';

const CALLERS_PER_MODE = 3;
/** The least time between a caller's transfers. It bounds the history, however fast the machine is. */
const PACE_MS = 250;
const TIMEOUT_MS = 3000;
/** Longer than a transaction lives, so that a slow leg goes on after its rollback. */
const LEG_TIMEOUT_MS = 4000;
const AVOID_MS = 1000;

const { serial, plan, history, tc } = await startService();
const sagas = tc.remoteSaga<Transfer, undefined>('transfer');
const unreachableAtMs = new Map<RmName, number>();
let finishing = false;

/** As a load balancer would, so that the other RM goes on working while one is away. */
function reachableRms(): readonly RmName[] {
  const sinceMs = history.nowMs() - AVOID_MS;
  const reachable = RMS.filter((rm) => (unreachableAtMs.get(rm) ?? -Infinity) < sinceMs);
  return reachable.length > 0 ? reachable : RMS;
}

function raise({ code, message }: Failure): never {
  throw Object.assign(new Error(message), { code });
}

async function ask(order: Order): Promise<Failure | null> {
  try {
    const response = await fetch(`http://127.0.0.1:${plan.rmPorts[order.rm]}`, {
      method: 'POST',
      headers: tc.headers(),
      body: JSON.stringify(order),
      signal: AbortSignal.timeout(LEG_TIMEOUT_MS),
    });
    return (await response.json()) as Failure | null;
  } catch (error) {
    unreachableAtMs.set(order.rm, history.nowMs());
    return { ...failureOf(error), code: 'RM_UNREACHABLE' };
  }
}

async function transact(transfer: Transfer): Promise<void> {
  const { id, mode, intent, lingerMs } = transfer;
  const startMs = history.nowMs();
  await tc.transaction(
    async ({ xid }) => {
      history.write({ type: 'begin', id, xid }, startMs);
      for (const order of ordersOf(transfer)) {
        const failure = await ask(order);
        // In TCC and XA a failed branch stops the commit, even for a caller that ignores the error.
        const ignored = order.refuse && failure?.code === DeliberateFailure.code && mode !== 'at';
        if (failure && !ignored) raise(failure);
      }
      await sleep(lingerMs);
      if (intent === 'throw') throw new DeliberateFailure('The caller changed its mind.');
      history.write({ type: 'commit', id });
    },
    { name: id, timeoutMs: intent === 'race-timeout' ? RACED_TIMEOUT_MS : TIMEOUT_MS },
  );
}

/** A start that fails with UNAVAILABLE may have made the run, so it is repeated under its id. */
async function startSaga(transfer: Transfer): Promise<SagaRun<undefined>> {
  const timeoutMs = transfer.intent === 'race-timeout' ? RACED_TIMEOUT_MS : undefined;
  for (;;) {
    try {
      return await sagas.start(transfer, { id: transfer.id, timeoutMs });
    } catch (error) {
      if (failureOf(error).code !== 'UNAVAILABLE') throw error;
    }
  }
}

async function runSaga(transfer: Transfer): Promise<void> {
  const startMs = history.nowMs();
  const run = await startSaga(transfer);
  history.write({ type: 'begin', id: transfer.id, xid: run.xid }, startMs);
  await run.result();
}

/** Resolves to whether the caller was told that the transfer is committed. */
function call(transfer: Transfer): Promise<boolean> {
  history.write({ type: 'call', transfer });
  const work = transfer.mode === 'saga' ? runSaga : transact;
  return history
    .timed(
      () => work(transfer),
      () => ({ type: 'reply', id: transfer.id }),
    )
    .then(
      () => true,
      () => false,
    );
}

/** It ends only with a commit through both RMs after the faults, which shows that all have recovered. */
async function runCaller(mode: Mode, caller: number): Promise<void> {
  const random = new Random(plan.seed * 1_000_003 + serial * 100 + caller);
  for (let count = 1; ; count++) {
    const id = `${mode}-${serial}-${caller}-${count}`;
    const transfer = drawTransfer(random, id, mode, reachableRms());
    const mayBeLast = finishing && transfer.legs[0].rm !== transfer.legs[1].rm;
    const pace = sleep(finishing ? PACE_MS / 10 : PACE_MS + random.between(0, 50));
    if ((await call(transfer)) && mayBeLast) return;
    await pace;
  }
}

const callers = MODES.flatMap((mode) => Array<Mode>(CALLERS_PER_MODE).fill(mode)).map(runCaller);
await serve();
finishing = true;
await Promise.all(callers);
await tc.close();
