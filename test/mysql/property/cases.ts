// A world is a schema and pool options. A case is rows and one global transaction in a world.
import type { PoolOptions } from 'mysql2';
import { Random } from '../../simulator/world/random.js';
import type { Dialect } from './column-types.js';
import type { Setting, Statement } from './draft.js';
import { generateRows, generateTables, names, type Table, writable } from './schema.js';
import { generateStatement } from './statements.js';

export const CASES_PER_WORLD = 40;

export interface World {
  readonly seed: number;
  readonly tables: readonly Table[];
  readonly poolOptions: PoolOptions;
  /** InnoDB remembers the last step per open handle, so the twins would drift if it changed. */
  readonly counterStep: number;
}

/** Statements that run on the pool, by either API, or on one connection. */
export interface Block {
  readonly via: 'pool' | 'callback' | 'connection';
  /** A method's name, or SQL. With it the block is a local transaction, which `end` ends. */
  readonly begin?: string;
  readonly statements: readonly Statement[];
  readonly end?: string;
}

export interface Case {
  /** Every auto-increment counter is moved to this, whatever earlier cases did. */
  readonly counterFloor: number;
  /** An INSERT for each row. */
  readonly rows: readonly string[];
  readonly isolation: string;
  readonly variables: string;
  readonly blocks: readonly Block[];
  readonly decision: 'commit' | 'rollback';
}

const POOL_OPTIONS: readonly PoolOptions[] = [
  { namedPlaceholders: true },
  { supportBigNumbers: true, bigNumberStrings: true },
  { decimalNumbers: true },
  { dateStrings: true },
  { jsonStrings: true },
  { timezone: '+05:30' },
  { rowsAsArray: true },
  { nestTables: true },
  { typeCast: false },
  { multipleStatements: true },
  { flags: ['-FOUND_ROWS'] },
  { charset: 'utf8mb4_bin' },
];

const SQL_MODES = [
  'DEFAULT',
  'DEFAULT',
  "''",
  "'TRADITIONAL'",
  "'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES'",
  "'ANSI,PAD_CHAR_TO_FULL_LENGTH'",
];

export function generateWorld(seed: number, dialect: Dialect): World {
  const random = new Random(seed * (CASES_PER_WORLD + 1));
  const options = POOL_OPTIONS.filter(() => random.chance(0.15));
  return {
    seed,
    tables: generateTables(random, dialect),
    poolOptions: Object.assign({}, ...options),
    counterStep: random.pick([1, 1, 2, 7]),
  };
}

export function generateCase(
  { seed, tables, poolOptions, counterStep }: World,
  index: number,
): Case {
  const random = new Random(seed * (CASES_PER_WORLD + 1) + index + 1);
  const rows = generateRows(random, tables);
  const counterFloor = 1000 * (index + 1);
  const namedPlaceholders = poolOptions.namedPlaceholders === true;
  const setting = { random, tables, rows, namedPlaceholders, counterFloor };
  const favourite = random.pick(tables);
  return {
    counterFloor,
    rows: [...rows].flatMap(([table, own]) =>
      own.map((row) => {
        const values = writable(table).map((column) => row.get(column)!.sql);
        return `INSERT IGNORE INTO ${table.name} (${names(writable(table))}) VALUES (${values.join(', ')})`;
      }),
    ),
    isolation: random.pick(['REPEATABLE READ', 'READ COMMITTED']),
    variables: [
      `sql_mode = ${random.pick(SQL_MODES)}`,
      `time_zone = '${random.pick(['+00:00', '+08:00', '-03:30'])}'`,
      `auto_increment_increment = ${counterStep}`,
      // The twins must agree on NOW().
      'timestamp = 1700000000.123456',
    ].join(', '),
    blocks: Array.from({ length: random.between(1, 3) }, () => generateBlock(setting, favourite)),
    decision: random.chance(0.85) ? 'rollback' : 'commit',
  };
}

function generateBlock(setting: Setting, favourite: Table): Block {
  const { random } = setting;
  const next = () => generateStatement(setting, favourite);
  if (random.chance(0.7)) {
    return { via: random.pick(['pool', 'callback', 'connection'] as const), statements: [next()] };
  }
  const statements = Array.from({ length: random.between(1, 4) }, next);
  if (random.chance(0.4)) {
    const [set, last] = [random.between(0, statements.length - 1), statements.length];
    const control = (sql: string): Statement => ({ form: 'savepoint', method: 'query', sql });
    const use = random.pick(['ROLLBACK TO s', 'ROLLBACK TO SAVEPOINT S', 'RELEASE SAVEPOINT s']);
    statements.splice(random.between(set + 1, last), 0, control(use));
    statements.splice(set, 0, control('SAVEPOINT s'));
  }
  return {
    via: 'connection',
    begin: random.pick(['beginTransaction', 'BEGIN', 'START TRANSACTION', 'SET autocommit = 0']),
    statements,
    end: random.pick(random.chance(0.9) ? ['commit', 'COMMIT WORK'] : ['rollback', 'ROLLBACK']),
  };
}
