/** Reads values as people type them. Each reader throws an error that says what it expects. */
import { BlockList, isIP, isIPv6, SocketAddress } from 'node:net';
import { suggest } from './suggest.js';

export interface Address {
  readonly host: string;
  readonly port: number;
}

export const MAX_PORT = 65_535;

export function formatAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function parseAddress(text: string): Address {
  const [, bracketed, plain, digits] =
    /^(?:\[(.+)\]|([\w.-]+))\s*:\s*(\d+)$/.exec(text.trim()) ?? [];
  const host = bracketed ?? plain;
  const mustBeIp = bracketed !== undefined || /^[\d.]+$/.test(plain ?? '');
  if (host === undefined || (mustBeIp && isIP(host) === 0)) {
    throw new Error('Write an address as host:port, such as 127.0.0.1:8191 or [::1]:8191.');
  }
  const port = Number(digits);
  if (port < 1 || port > MAX_PORT) throw new Error(`A port is a number from 1 to ${MAX_PORT}.`);
  // One IPv6 address has many spellings, and nodes compare their founders as text.
  if (isIPv6(host) && !host.includes('%')) {
    return { host: new SocketAddress({ address: host, family: 'ipv6' }).address, port };
  }
  // The name of a network interface, after %, keeps its case.
  return { host: host.replace(/^[^%]+/, (name) => name.toLowerCase()), port };
}

function isWithin(host: string, ipv4: string, prefixBits: number, ipv6: string): boolean {
  const range = new BlockList();
  range.addSubnet(ipv4, prefixBits);
  range.addAddress(ipv6, 'ipv6');
  return isIP(host) !== 0 && range.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}

export const isLoopback = (host: string): boolean =>
  host === 'localhost' || isWithin(host, '127.0.0.0', 8, '::1');

export const isWildcard = (host: string): boolean => isWithin(host, '0.0.0.0', 32, '::');

/** Items may be separated by commas, semicolons, white space or any mix of them. */
export function splitList(text: string): string[] {
  return text
    .replace(/\s*=\s*/g, '=')
    .split(/[\s,;]+/)
    .filter((item) => item !== '');
}

export function parseAddressList(text: string): string[] {
  const addresses = splitList(text).map((item) => formatAddress(parseAddress(item)));
  if (addresses.length === 0) throw new Error('Give at least one address, as host:port.');
  return [...new Set(addresses)];
}

export function parseNodeId(text: string): string {
  if (/^[A-Za-z0-9][\w.-]{0,63}$/.test(text.trim())) return text.trim();
  throw new Error('A node id has 1 to 64 letters, digits, dots, dashes or underscores, as in n1.');
}

/** No shell has read a file or a variable. Such a path would silently name some other folder. */
export function parsePath(text: string): string {
  if (!/^["'“”‘’]|^\$\w|\$\{/.test(text.trim())) return text.trim();
  throw new Error('A path is taken as it stands. Write it without quote marks or variables.');
}

export function parseWholeNumber(text: string, min: number, max: number): number {
  const isWhole = /^(\d+|\d{1,3}([,_ ]\d{3})+)$/.test(text.trim());
  const value = isWhole ? Number(text.replace(/\D/g, '')) : NaN;
  if (value >= min && value <= max) return value;
  throw new Error(`Give a whole number from ${min} to ${max}.`);
}

export function parseBoolean(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  if (/^(false|no|off|0)$/i.test(text.trim())) return false;
  throw new Error('Write true or false.');
}

function parseQuantity(text: string, units: ReadonlyMap<string, number>): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]+)$/i.exec(text.trim()) ?? [];
  return Math.round(Number(amount) * (units.get(unit.toLowerCase()) ?? NaN));
}

function unitsOf(sizes: Record<string, number>): ReadonlyMap<string, number> {
  const entries = Object.entries(sizes);
  return new Map(entries.flatMap(([names, size]) => names.split(' ').map((name) => [name, size])));
}

const DURATION_UNITS = unitsOf({
  'ms msec millisecond milliseconds': 1,
  's sec secs second seconds': 1000,
  'm min mins minute minutes': 60_000,
  'h hr hrs hour hours': 3_600_000,
  'd day days': 86_400_000,
});
/** Node's timers overflow at 25 days. */
const MAX_DURATION_MS = 24 * 86_400_000;

export function parseDurationMs(text: string): number {
  // As in 1m30s.
  const parts = text.split(/(?<=[a-z])\s*(?=\d)/i);
  const ms = parts.reduce((sum, part) => sum + parseQuantity(part, DURATION_UNITS), 0);
  if (ms >= 1 && ms <= MAX_DURATION_MS) return ms;
  throw new Error('Write a duration from 1ms to 24d with its unit, such as 250ms, 30s or 5m.');
}

const SIZE_UNITS = unitsOf({
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  'kib ki': 2 ** 10,
  'mib mi': 2 ** 20,
  'gib gi': 2 ** 30,
});

export function parseBytes(text: string): number {
  const bytes = parseQuantity(text, SIZE_UNITS);
  if (bytes >= 1 && Number.isSafeInteger(bytes)) return bytes;
  throw new Error('Write a size above 0 with its unit, such as 512KiB or 16MiB.');
}

export function parseChoice<Choice extends string>(
  text: string,
  choices: readonly Choice[],
): Choice {
  const found = choices.find((choice) => choice === text.trim().toLowerCase());
  if (found !== undefined) return found;
  throw new Error(`Did you mean ${suggest(text, choices)}? The choices are ${choices.join(', ')}.`);
}
