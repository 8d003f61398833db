/** Who gives an order to the cluster, and why, for the leader's log. */
import { hostname, userInfo } from 'node:os';
import { Option } from 'commander';
import type { ClusterOptions } from './options.js';

export type OrderOptions = ClusterOptions & { readonly reason?: string };

export const reasonOption = (): Option =>
  new Option('--reason <text>', "why, for the leader's log");

export function signatureOf({ reason = '' }: OrderOptions): { operator: string; reason: string } {
  return { operator: operatorName(), reason };
}

function operatorName(): string {
  try {
    return `${userInfo().username}@${hostname()}`;
  } catch {
    // A container's user often has no name.
    return `uid ${process.getuid?.() ?? '?'}@${hostname()}`;
  }
}
