import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../../simulator/world/random.js';
import { eventually } from '../../support/eventually.js';
import type { Direction } from '../world/network.js';
import type { World } from '../world/world.js';

/** Does its damage and repairs it. It resolves to a few words on what it hit. */
export type Fault = (world: World, random: Random) => Promise<string>;

/** Cuts a process off from others for some seconds. */
export async function cutOff(
  { network }: World,
  random: Random,
  ways: 'one-way' | 'both-ways',
  victim: string,
  others: readonly string[],
): Promise<string> {
  const outward = others.map((other): Direction => [victim, other]);
  const inward = others.map((other): Direction => [other, victim]);
  const sides = { '->': outward, '<-': inward, '<->': [...outward, ...inward] };
  const arrow = ways === 'both-ways' ? '<->' : random.pick(['->', '<-'] as const);
  const healing = random.pick(['deliver', 'reset'] as const);

  const cut = network.cut(sides[arrow]);
  await sleep(random.between(1500, 4000));
  // A cut that nothing runs into would mean that the traffic has found a way round the proxies.
  await eventually(() => cut.felt);
  cut.heal(healing);
  return `${victim} ${arrow} ${others.join(', ')}, then ${healing}`;
}
