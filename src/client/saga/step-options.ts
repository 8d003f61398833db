import { limits } from '../../protocol/limits.js';
import { checkDuration, checkFunction, checkName, checkOptions, invalid } from '../arguments.js';
import type { RetryPolicy, Step } from './types.js';

const FIRST_DELAY_MS = 100;
const MAX_DELAY_MS = 10_000;

export interface Policy extends Required<RetryPolicy> {
  readonly timeoutMs: number;
}

export interface CheckedStep extends Pick<Step<unknown>, 'run' | 'compensate'> {
  readonly policy: Policy;
  readonly forward: boolean;
}

export function checkStepName(name: unknown): string {
  return checkName("A step's name", name, limits.sagaNameLength);
}

export function checkStep(given: unknown): CheckedStep {
  const step = (typeof given === 'function' ? { run: given } : given) as Step<unknown> | undefined;
  const known = ['run', 'compensate', 'retry', 'timeoutMs', 'recovery'] as const;
  const { run, compensate, retry, timeoutMs, recovery = 'backward' } = checkOptions(step, known);
  checkFunction("A step's run", run);
  if (compensate !== undefined) checkFunction('compensate', compensate);
  if (!['backward', 'forward'].includes(recovery)) {
    throw invalid('recovery', "'backward' or 'forward'", recovery);
  }
  const forward = recovery === 'forward';
  const policy = {
    ...checkRetry(retry, forward ? Infinity : 1),
    timeoutMs: checkDuration('timeoutMs', timeoutMs, Infinity, 1),
  };
  return { run: run as CheckedStep['run'], compensate, policy, forward };
}

function checkRetry(retry: RetryPolicy | undefined, byDefault: number): Required<RetryPolicy> {
  const given = checkOptions(retry, ['attempts', 'delayMs', 'maxDelayMs', 'when']);
  const { attempts = byDefault, when = (): boolean => true } = given;
  if (attempts !== Infinity && !(Number.isInteger(attempts) && attempts >= 1)) {
    throw invalid('attempts', 'a whole number from 1, or Infinity', attempts);
  }
  checkFunction('when', when);
  const delayMs = checkDuration('delayMs', given.delayMs, FIRST_DELAY_MS, 1);
  const longestMs = Math.max(MAX_DELAY_MS, delayMs);
  const maxDelayMs = checkDuration('maxDelayMs', given.maxDelayMs, longestMs, 1);
  return { attempts, delayMs, maxDelayMs, when };
}
