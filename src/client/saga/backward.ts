import { SagaEntryKind } from '../../protocol/wire.js';
import { decodeData } from '../branch-data.js';
import { NeedsAttentionError } from '../errors.js';
import type { Ending } from './attempts.js';
import { idempotencyKey, type RecordedStep } from './steps.js';
import type { Workbench } from './workbench.js';

const NO_DATA = Buffer.alloc(0);
const SKIPPED: Ending = { kind: 'returned', value: undefined };

/**
 * Compensates the steps one at a time, in reverse order of starting. It gives false if this
 * instance stopped first, and throws if an operator is needed.
 */
export async function compensateAll(bench: Workbench): Promise<boolean> {
  for (const [key, recorded] of bench.steps.toCompensate()) {
    const ending = await compensate(bench, key, recorded);
    if (!ending) return false;
    if (ending.kind === 'threw') throw ending.error;
    const entry = { kind: SagaEntryKind.COMPENSATED, step: key, data: NO_DATA };
    if (!(await bench.record(entry))) return false;
  }
  return true;
}

async function compensate(
  bench: Workbench,
  key: string,
  { outcome }: RecordedStep,
): Promise<Ending | undefined> {
  const step = bench.steps.calls.get(key)?.step;
  const undo = step?.compensate;
  if (bench.override === 'keep' || (bench.override === 'force' && !undo)) return SKIPPED;
  if (!undo) {
    throw new NeedsAttentionError(
      `Step ${JSON.stringify(key)} must be compensated, but the saga's code no longer gives a ` +
        'compensation for it. Deploy code that does and retry, or undo it by hand and resolve.',
      { step: key, ...bench.steps.evidence() },
    );
  }
  const data = outcome?.kind === SagaEntryKind.SUCCEEDED ? outcome.data : NO_DATA;
  const stepKey = idempotencyKey(bench.xid, 'run', key);
  return await bench.attempt({
    what: `The compensation of ${JSON.stringify(key)}`,
    step: key,
    direction: 'compensate',
    policy: { ...step.policy, attempts: Infinity, when: () => true },
    work: (context) => undo(decodeData(data), { ...context, stepKey }),
  });
}
