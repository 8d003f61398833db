/** Which of an operator's orders fit a transaction. The commands and the console offer only these. */
import type { OperatorAction as Action } from '../../coordinator/commands.js';
import { commitOutcome, isUndecided, type Transaction } from '../../coordinator/transaction.js';
import { OperatorAction } from './wire.js';

interface Rule {
  readonly action: Action;
  /** The words after `quorate tx`. */
  readonly command: string;
  readonly needsReason: boolean;
  /** Without `branchId`, any branch will do. */
  readonly fits: (transaction: Transaction, branchId?: number) => boolean;
  readonly isFor: string;
}

const inDoubt = ({ phase }: Transaction): boolean => phase.kind === 'in-doubt';

/** A saga that is in doubt may have been stuck too, but nothing of it runs until it is resumed. */
const isStuck: Rule['fits'] = (transaction, branchId) =>
  !inDoubt(transaction) &&
  transaction.branches.some(({ id, stall }) => stall && id === (branchId ?? id));

function override(action: 'keep' | 'force'): Rule {
  return {
    action,
    command: `resolve --${action}`,
    needsReason: true,
    fits: isStuck,
    isFor: 'a transaction with a branch that needs attention',
  };
}

export const RULES = new Map<OperatorAction, Rule>([
  [
    OperatorAction.RETRY,
    {
      action: 'retry',
      command: 'retry',
      needsReason: false,
      fits: (transaction) =>
        inDoubt(transaction) ? transaction.saga !== undefined : isStuck(transaction),
      isFor: 'a transaction with a branch that needs attention, or a saga in doubt',
    },
  ],
  [OperatorAction.KEEP, override('keep')],
  [OperatorAction.FORCE, override('force')],
  [
    OperatorAction.DECIDE_COMMIT,
    {
      action: 'commit',
      command: 'resolve --commit',
      needsReason: true,
      // With a failed branch, the old cluster cannot have committed it.
      fits: (transaction) =>
        inDoubt(transaction) && commitOutcome(transaction) !== 'phase-one-failed',
      isFor: 'a transaction that is in doubt after a restore and has no failed branch',
    },
  ],
  [
    OperatorAction.DECIDE_ROLLBACK,
    {
      action: 'rollback',
      command: 'resolve --rollback',
      needsReason: true,
      fits: inDoubt,
      isFor: 'a transaction that is in doubt after a restore',
    },
  ],
  [
    OperatorAction.ROLLBACK,
    {
      action: 'rollback',
      command: 'rollback',
      needsReason: false,
      fits: isUndecided,
      isFor: 'an active transaction',
    },
  ],
]);

/** A finished transaction is undefined, and takes none. */
export function fittingRules(transaction: Transaction | undefined): Map<OperatorAction, Rule> {
  return new Map([...RULES].filter(([, { fits }]) => transaction && fits(transaction)));
}
