import { inspect } from 'node:util';
import { errorMessage } from '../common/error-message.js';
import { limits } from '../protocol/limits.js';
import { TaskOutcome, type TaskResult } from '../protocol/wire.js';
import { NeedsAttentionError } from './errors.js';

export function doneResult(branchId: number): TaskResult {
  return { branchId, outcome: TaskOutcome.DONE, error: '', evidence: '' };
}

export function retryResult(branchId: number, error: string): TaskResult {
  return { branchId, outcome: TaskOutcome.RETRY, error, evidence: '' };
}

/** Describes whatever a handler threw. It never throws, and its result can always be encoded. */
export function failedResult(branchId: number, thrown: unknown): TaskResult {
  const error = describe(thrown).slice(0, limits.errorLength).toWellFormed();
  if (!(thrown instanceof NeedsAttentionError)) return retryResult(branchId, error);
  const evidence = toEvidence(thrown.evidence);
  return { branchId, outcome: TaskOutcome.NEEDS_ATTENTION, error, evidence };
}

export function describe(thrown: unknown): string {
  try {
    const message: unknown = errorMessage(thrown);
    return typeof message === 'string' && message !== '' ? message : String(thrown);
  } catch {
    return 'The handler threw a value that has no text.';
  }
}

function toEvidence(evidence: unknown): string {
  const json = toJson(evidence);
  if (json.length <= limits.evidenceLength) return json;
  // Cut JSON is not JSON, so the start is sent as a string. Escaping at most doubles it.
  const start = json.slice(0, limits.evidenceLength / 2 - 64);
  return JSON.stringify({ truncated: true, start });
}

function toJson(evidence: unknown): string {
  try {
    const json: unknown = JSON.stringify(evidence, widen);
    return typeof json === 'string' ? json : '';
  } catch {
    return JSON.stringify(inspect(evidence, { customInspect: false }));
  }
}

/** Keeps the values that JSON would refuse or empty. */
function widen(_key: string, value: unknown): unknown {
  if (typeof value === 'bigint') return value.toString();
  return value instanceof Map || value instanceof Set ? [...value] : value;
}
