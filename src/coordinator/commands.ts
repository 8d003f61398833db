import type { BranchSpec, Stall } from './transaction.js';

export type PhaseOneResult = 'prepared' | 'failed' | 'withdrawn' | 'pending';

export type OperatorAction =
  /** Decide a transaction that is in doubt. A rollback also ends one that is merely undecided. */
  | 'commit'
  | 'rollback'
  /** Run stalled branches again: as they were, without their check, or only to clean up. */
  | 'retry'
  | 'force'
  | 'keep';

/** Everything that can change the replicated state. */
export type Command =
  /** A cluster takes the state over: an empty one when founded, another cluster's when restored. */
  | { readonly kind: 'adopt'; readonly clusterId: string }
  | {
      readonly kind: 'begin';
      readonly name: string;
      readonly timeoutMs: number;
      readonly requestKey: string;
    }
  | ({ readonly kind: 'register'; readonly transactionId: number } & BranchSpec)
  | {
      readonly kind: 'report';
      readonly transactionId: number;
      readonly branchId: number;
      readonly result: PhaseOneResult;
      readonly data: Uint8Array | undefined;
    }
  | { readonly kind: 'commit' | 'rollback' | 'expire'; readonly transactionId: number }
  | { readonly kind: 'finish-branch'; readonly transactionId: number; readonly branchId: number }
  | {
      readonly kind: 'stall-branch';
      readonly transactionId: number;
      readonly branchId: number;
      readonly stall: Stall;
    }
  | { readonly kind: 'operate'; readonly transactionId: number; readonly action: OperatorAction }
  | { readonly kind: 'forget-outcomes'; readonly beforeMs: number };

export type CommandOf<Kind extends Command['kind']> = Extract<Command, { kind: Kind }>;

export type CommandResult =
  /** A transaction or a branch was made, or found again by its request key. */
  | { readonly kind: 'created'; readonly id: number }
  | { readonly kind: 'applied' }
  /** Another transaction holds one of the keys. */
  | { readonly kind: 'conflict' }
  /** The command does not fit where the transaction stands, and did nothing. */
  | { readonly kind: 'ignored' };

/** One log entry: the leader's clock, and the commands to apply at that time, in order. */
export interface CommandBatch {
  readonly timeMs: number;
  readonly commands: readonly Command[];
}
