import { checkFlag, checkName, checkOptions, invalid } from '../../client/arguments.js';

export interface AtOptions {
  /** How long a statement that holds no row lock queues for a global lock. Default 10,000. */
  readonly lockWaitMs?: number;
  /** The same for an explicit local transaction, which keeps its row locks. Default 2,000. */
  readonly transactionLockWaitMs?: number;
  /** Gives a shard locks of its own. The default is the name of the pool's database. */
  readonly lockScope?: string;
  /** Also locks each row under the name that Seata's Java client gives it. Default false. */
  readonly javaLocks?: boolean;
  /** Tables, as `table` or `db.table`, to write although their triggers' work is not undone. */
  readonly allowTriggers?: readonly string[];
  /** Stored functions, as `name` or `db.name`, that are known to write nothing. */
  readonly allowFunctions?: readonly string[];
  /** The most rows that one local transaction may touch. Default 200,000. */
  readonly maxRows?: number;
  /** The most bytes of row images in one local transaction. Default and at most 240 MiB. */
  readonly maxBytes?: number;
  /** How long to remember which foreign keys point at a table. Default 0: ask each time. */
  readonly foreignKeyCacheMs?: number;
}

export type AtSettings = Required<Omit<AtOptions, 'lockScope'>> & Pick<AtOptions, 'lockScope'>;

/** An undo record is one JSON text, up to twice its images, and V8 holds at most 512 MiB of text. */
const MAX_BYTES = 240 * 1024 * 1024;
/** Well under the age at which a registration may no longer commit. */
const MAX_LOCK_WAIT_MS = 300_000;

export function readSettings(given: AtOptions | undefined): AtSettings {
  const options = checkOptions(given, [
    'lockWaitMs',
    'transactionLockWaitMs',
    'lockScope',
    'javaLocks',
    'allowTriggers',
    'allowFunctions',
    'maxRows',
    'maxBytes',
    'foreignKeyCacheMs',
  ]);
  const whole = (name: keyof AtOptions, byDefault: number, min: number, max: number): number => {
    const value = options[name] ?? byDefault;
    if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) {
      return value;
    }
    throw invalid(name, `a whole number from ${min} to ${max}`, value);
  };
  const names = (name: keyof AtOptions): string[] => {
    const value: unknown = options[name] ?? [];
    if (!Array.isArray(value)) throw invalid(name, 'an array of names', value);
    return value.map((entry) => checkName(`A name in ${name}`, entry));
  };
  const javaLocks = checkFlag('javaLocks', options.javaLocks);
  if (javaLocks && options.lockScope !== undefined) {
    throw invalid('lockScope', 'left out with javaLocks, as Java has none', options.lockScope);
  }
  return {
    javaLocks,
    lockWaitMs: whole('lockWaitMs', 10_000, 0, MAX_LOCK_WAIT_MS),
    transactionLockWaitMs: whole('transactionLockWaitMs', 2_000, 0, MAX_LOCK_WAIT_MS),
    lockScope:
      options.lockScope === undefined ? undefined : checkName('lockScope', options.lockScope),
    allowTriggers: names('allowTriggers'),
    allowFunctions: names('allowFunctions'),
    maxRows: whole('maxRows', 200_000, 1, 1_000_000),
    maxBytes: whole('maxBytes', MAX_BYTES, 1, MAX_BYTES),
    foreignKeyCacheMs: whole('foreignKeyCacheMs', 0, 0, 86_400_000),
  };
}
