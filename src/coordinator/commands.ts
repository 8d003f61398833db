import type { SagaCutoffs } from './saga-index.js';
import type { JournalEntry, SagaKey } from './saga.js';
import type { BranchSpec, Stall } from './transaction.js';

export type PhaseOneResult = 'prepared' | 'failed' | 'withdrawn' | 'pending';

export type OperatorAction =
  /** Decide a transaction that is in doubt. A rollback also ends one that is merely undecided. */
  | 'commit'
  | 'rollback'
  /**
   * Run stalled branches again: as they were, without their check, or only to clean up. A retry
   * also resumes a saga that is in doubt.
   */
  | 'retry'
  | 'force'
  | 'keep';

/** What a saga's runner has come to. */
export type Conclusion =
  | { readonly kind: 'succeeded' | 'failed'; readonly result: Uint8Array }
  | { readonly kind: 'compensated' }
  | { readonly kind: 'stalled'; readonly stall: Stall };

type SagaCommand =
  | ({
      readonly kind: 'start-saga';
      readonly name: string;
      readonly resource: string;
      readonly clientId: string;
      readonly input: Uint8Array;
      /** 0 for none. */
      readonly timeoutMs: number;
    } & SagaKey)
  | {
      readonly kind: 'claim-saga';
      readonly transactionId: number;
      readonly claimKey: string;
      readonly leastToken: number;
    }
  | {
      readonly kind: 'record-saga';
      readonly transactionId: number;
      readonly token: number;
      /** The length of the journal before these entries. */
      readonly position: number;
      readonly entries: readonly JournalEntry[];
    }
  | {
      readonly kind: 'conclude-saga';
      readonly transactionId: number;
      readonly token: number;
      readonly conclusion: Conclusion;
    }
  | ({ readonly kind: 'forget-sagas' } & SagaCutoffs);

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
  | { readonly kind: 'forget-outcomes'; readonly beforeMs: number }
  | SagaCommand;

export type CommandOf<Kind extends Command['kind']> = Extract<Command, { kind: Kind }>;

export type CommandResult =
  /** A transaction or a branch was made, or found again by its request key. */
  | { readonly kind: 'created'; readonly id: number }
  | { readonly kind: 'applied' }
  /** Another transaction holds one of the keys. */
  | { readonly kind: 'conflict' }
  /** A saga's journal has no room for the entries. */
  | { readonly kind: 'full' }
  /** The command does not fit where the transaction stands, and did nothing. */
  | { readonly kind: 'ignored' };

export const APPLIED: CommandResult = { kind: 'applied' };
export const IGNORED: CommandResult = { kind: 'ignored' };

/** One log entry: the leader's clock, and the commands to apply at that time, in order. */
export interface CommandBatch {
  readonly timeMs: number;
  readonly commands: readonly Command[];
}
