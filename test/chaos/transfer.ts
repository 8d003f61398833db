/** The workload: transfers between an account in one bank and an account in the other. */
import type { Random } from '../simulator/world/random.js';

export const MODES = ['at', 'tcc', 'xa', 'saga'] as const;
export type Mode = (typeof MODES)[number];

export const BANKS = ['east', 'west'] as const;
export type Bank = (typeof BANKS)[number];

export const TMS = ['tm1', 'tm2'] as const;
export const RMS = ['rm1', 'rm2'] as const;
export type RmName = (typeof RMS)[number];
export type ServiceName = (typeof TMS)[number] | RmName;

/** Each mode has accounts of its own, since a write in another mode would be dirty to AT. */
export const ACCOUNTS_PER_MODE = 50;
const HOT_ACCOUNTS = 2;
const HOT_SHARE = 0.5;

/** What a transfer does to itself, whatever the faults do to it. */
export type Intent =
  | 'commit'
  /** The transaction's function throws after both legs. */
  | 'throw'
  /** The second leg throws after it has written. */
  | 'refuse'
  /** It asks to commit at about the moment of its timeout. */
  | 'race-timeout';

export const RACED_TIMEOUT_MS = 300;

export interface Leg {
  readonly bank: Bank;
  readonly account: number;
  /** Negative where the money leaves. */
  readonly amount: number;
  /** The process that is asked. The cluster chooses the one that runs a saga. */
  readonly rm: RmName;
}

export interface Transfer {
  readonly id: string;
  readonly mode: Mode;
  readonly intent: Intent;
  readonly legs: readonly [Leg, Leg];
  /** The pause after the legs, with their locks held. */
  readonly lingerMs: number;
}

/** One leg, as an RM is asked for it. */
export interface Order extends Leg {
  readonly id: string;
  readonly mode: Mode;
  readonly refuse: boolean;
}

export class DeliberateFailure extends Error {
  static readonly code = 'DELIBERATE';
  readonly code = DeliberateFailure.code;
}

export function ordersOf({ id, mode, intent, legs }: Transfer): Order[] {
  return legs.map((leg, position) => ({
    ...leg,
    id,
    mode,
    refuse: intent === 'refuse' && position === 1,
  }));
}

export function drawTransfer(
  random: Random,
  id: string,
  mode: Mode,
  rms: readonly RmName[],
): Transfer {
  // Large amounts, so that two mistakes do not cancel out.
  const amount = random.between(1, 1_000_000) * random.pick([1, -1]);
  const leg = (bank: Bank, signed: number): Leg => {
    const choices = random.chance(HOT_SHARE) ? HOT_ACCOUNTS : ACCOUNTS_PER_MODE;
    const account = MODES.indexOf(mode) * ACCOUNTS_PER_MODE + random.between(0, choices - 1);
    return { bank, account, amount: signed, rm: random.pick(rms) };
  };
  const [east, west] = [leg('east', amount), leg('west', -amount)];
  // Opposite orders deadlock. In XA only the timeout ends that, so it must be rare there.
  const westFirst = random.chance(mode === 'xa' ? 0.02 : 0.5);
  const intent = drawIntent(random);
  const lingerMs = random.between(0, intent === 'race-timeout' ? 1.5 * RACED_TIMEOUT_MS : 30);
  return { id, mode, intent, legs: westFirst ? [west, east] : [east, west], lingerMs };
}

function drawIntent(random: Random): Intent {
  if (random.chance(0.7)) return 'commit';
  return random.pick(['throw', 'throw', 'refuse', 'refuse', 'race-timeout']);
}
