/// <reference lib="es2024.string" />
// Checks on what callers pass in. One value that cannot be encoded would fail its whole batch, so
// nothing reaches a request without passing through here.
import { inspect } from 'node:util';
import { limits } from '../protocol/limits.js';
import { QuorateError } from './errors.js';

/** The longest delay that both the protocol and Node's timers hold: almost 25 days. */
const MAX_DURATION_MS = 2 ** 31 - 1;
const NO_OPTIONS = Object.freeze({});

export function invalid(name: string, expected: string, value: unknown): QuorateError {
  const shown = inspect(withoutSecrets(value), {
    depth: 0,
    maxStringLength: 60,
    maxArrayLength: 4,
    breakLength: Infinity,
  });
  return new QuorateError('INVALID_ARGUMENT', `${name} must be ${expected}, but is ${shown}.`);
}

/** An argument in the wrong place may be a database's URL or options, which hold its password. */
function withoutSecrets(value: unknown): unknown {
  const hide = (item: unknown, key = ''): unknown => {
    if (typeof item !== 'string') return item;
    return /password|token/i.test(key) || /:.*@|password=/is.test(item.slice(0, 1000))
      ? '***'
      : item;
  };
  if (value instanceof URL) return hide(value.href);
  if (Array.isArray(value)) return value.map((item) => hide(item));
  const isRecord = value instanceof Object && Object.getPrototypeOf(value) === Object.prototype;
  if (!isRecord) return hide(value);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, hide(item, key)]));
}

/** Refuses options that do not exist, since a misspelt timeout would otherwise pass unnoticed. */
export function checkOptions<T extends object>(
  options: T | undefined,
  known: readonly (keyof T & string)[],
): Partial<T> {
  const given: unknown = options;
  if (given === undefined) return NO_OPTIONS;
  if (typeof given !== 'object' || given === null) throw invalid('options', 'an object', given);
  for (const key in options) {
    if (options[key] !== undefined && !known.includes(key)) {
      throw invalid('An option', `one of ${known.join(', ')}`, key);
    }
  }
  return given;
}

export function checkText(name: string, value: unknown, maxLength: number): string {
  if (typeof value !== 'string') throw invalid(name, 'a string', value);
  if (value.length > maxLength) {
    const message = `${name} must be at most ${maxLength} characters long, but has ${value.length}.`;
    throw new QuorateError('LIMIT_EXCEEDED', message);
  }
  // UTF-8 turns every lone surrogate into the same character, which would merge distinct keys.
  if (!value.isWellFormed()) throw invalid(name, 'text with no lone surrogate', value);
  return value;
}

export function checkName(
  name: string,
  value: unknown,
  maxLength: number = limits.nameLength,
): string {
  if (value === '') throw invalid(name, 'a string that is not empty', value);
  return checkText(name, value, maxLength);
}

export function checkXid(value: unknown): string {
  return checkName('xid', value, limits.xidLength);
}

export function checkDuration(name: string, value: unknown, defaultMs: number, minMs = 0): number {
  if (value === undefined) return defaultMs;
  if (typeof value !== 'number' || !(value >= minMs && value <= MAX_DURATION_MS)) {
    throw invalid(name, `a number of milliseconds from ${minMs} to ${MAX_DURATION_MS}`, value);
  }
  return Math.ceil(value);
}

export function checkFlag(name: string, value: unknown, byDefault = false): boolean {
  if (value === undefined) return byDefault;
  if (typeof value !== 'boolean') throw invalid(name, 'true or false', value);
  return value;
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(name, 'a function', value);
}

const ADDRESS = /^(?:\[([\da-f:.]+(?:%\w+)?)\]|([\w.-]+)):(\d{1,5})$/i;

export function parseAddress(address: string): { host: string; port: number } | undefined {
  const match = ADDRESS.exec(address);
  const host = match?.[1] ?? match?.[2];
  const port = Number(match?.[3]);
  return host !== undefined && port >= 1 && port <= 65_535 ? { host, port } : undefined;
}

/** Takes one address, a list with commas, semicolons or spaces, or an array. */
export function checkEndpoints(endpoints: unknown): string[] {
  const list: unknown =
    typeof endpoints === 'string' ? (endpoints.match(/[^\s,;]+/g) ?? endpoints) : endpoints;
  if (!Array.isArray(list) || list.length === 0) {
    throw invalid('endpoints', "an address such as '127.0.0.1:8191', or an array of them", list);
  }
  return Array.from(list, (endpoint: unknown) => {
    if (typeof endpoint === 'string' && parseAddress(endpoint.trim())) return endpoint.trim();
    throw invalid('An endpoint', "host:port, such as '127.0.0.1:8191'", endpoint);
  });
}
