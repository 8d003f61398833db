// The types that a generated column can have, each with values at its edges.
import { escape } from 'mysql2';

export interface Dialect {
  readonly mariadb: boolean;
  readonly invisibleColumns: boolean;
}

export interface Value {
  readonly sql: string;
  /** What to give a placeholder in its place, if one can carry it. */
  readonly bound?: unknown;
}

export interface ColumnType {
  readonly sql: string;
  readonly family: 'integer' | 'number' | 'coded' | 'time' | 'text' | 'bytes' | 'json' | 'other';
  readonly values: readonly Value[];
  /** Values that the server rounds, cuts or rejects. */
  readonly misfits: readonly Value[];
  readonly index: 'whole' | 'prefix' | 'none';
}

export const NULL: Value = { sql: 'NULL', bound: null };

export function valueOf(bound: string | number | bigint | boolean | Buffer): Value {
  return { sql: escape(bound), bound };
}

const raw = (...texts: string[]): Value[] => texts.map((sql) => ({ sql }));
const list = (...bounds: Parameters<typeof valueOf>[0][]): Value[] => bounds.map(valueOf);
const bytes = (...hex: string[]): Value[] => list(...hex.map((each) => Buffer.from(each, 'hex')));
const date = (text: string): Value => ({ sql: `'${text}'`, bound: new Date(`${text}Z`) });

function type(
  sql: string,
  family: ColumnType['family'],
  values: Value[],
  misfits: Value[] = [],
  index: ColumnType['index'] = 'whole',
): ColumnType {
  return { sql, family, values, misfits, index };
}

const SMALL = list(1, 2, 3, 4, 5, 6, 7, 8);

function integer(sql: string, bits: number): ColumnType {
  const size = 2n ** BigInt(bits);
  const [min, max] = /UNSIGNED|ZEROFILL/.test(sql) ? [0n, size - 1n] : [-size / 2n, size / 2n - 1n];
  const misfits = list(max + 1n, min - 1n, 2.5, '3.5', '4x', ' 5', '', '06', true);
  return type(sql, 'integer', [...SMALL, ...list(0, min, max, max - 1n, '2')], misfits);
}

export const INTEGERS = [
  integer('TINYINT(1)', 8),
  integer('TINYINT UNSIGNED', 8),
  integer('SMALLINT', 16),
  integer('MEDIUMINT', 24),
  integer('INT', 32),
  integer('INT(6) ZEROFILL', 32),
  integer('BIGINT', 64),
  integer('BIGINT UNSIGNED', 64),
];

/** No large values, which would use up the counter for all later cases. */
export const COUNTERS = ['INT', 'INT UNSIGNED', 'BIGINT', 'BIGINT UNSIGNED'].map((sql) =>
  type(sql, 'integer', [...SMALL, ...list(9, 10, 11, 12, '3')], list(0, '0', 2.5, -1)),
);

const WORDS = list('a', 'A', 'a ', 'á', 'b', 'B', 'ab', 'abc', 'abd', '', 'ß', 'ss', 'x_y', '7');
const AWKWARD = list("o'k", '\\', '?', ':p0', '"`', '\0', '-- ', '/*', ';\n', 'a\t');

function texts({ mariadb }: Dialect): ColumnType[] {
  const unpadded = mariadb ? 'utf8mb4_general_nopad_ci' : 'utf8mb4_0900_ai_ci';
  const collations = ['utf8mb4_general_ci', 'utf8mb4_unicode_ci', 'utf8mb4_bin', unpadded];
  collations.push('latin1_swedish_ci', 'latin1_german2_ci', 'utf8_general_ci', 'utf16_general_ci');
  return collations.flatMap((collation) => {
    const wide = /mb4|16/.test(collation) ? list('😀', '😁') : [];
    const values = [...WORDS, ...WORDS, ...AWKWARD, ...wide];
    const misfits = list('abcdefghij', 'abcdefghik', 'a          ', '中', 7, 1.5);
    const long = list('long '.repeat(2000));
    return [
      type(`VARCHAR(8) COLLATE ${collation}`, 'text', values, misfits),
      type(`CHAR(4) COLLATE ${collation}`, 'text', values, misfits),
      type(`TEXT COLLATE ${collation}`, 'text', [...values, ...long], [], 'prefix'),
    ];
  });
}

const BYTES = bytes('', '00', '0000', '61', '6100', '6120', '41', 'ff00ff', '5c27', 'c328', '80');
const BINARIES = [
  type('BINARY(4)', 'bytes', BYTES, bytes('0102030405')),
  type('VARBINARY(20)', 'bytes', [...BYTES, ...bytes('ab'.repeat(20))], bytes('ab'.repeat(21))),
  type('BLOB', 'bytes', [...BYTES, ...bytes('00ff80'.repeat(3000))], list('é'), 'prefix'),
];

const FLOATS = [...list(0, 1, 2, 0.1, -1.5, 16777217, 1.2345678), ...raw('-0e0', '1e-45')];
/** Doubles whose text is as long as it gets. */
const LONGEST = list(-1.2345678901234567e-100, -1.0000000000000002e-10, -Number.MAX_VALUE);
const NUMBERS = [
  type('DECIMAL(6,2)', 'number', list(0, 1, 2, '1.50', -0.01, '9999.99'), list(1.005, 1e5, 'x')),
  type('DECIMAL(65,30)', 'number', [
    ...list(0, 1, 13.37, `-0.${'0'.repeat(29)}1`),
    ...raw(`${'9'.repeat(35)}.${'9'.repeat(30)}`, '9007199254740993', '9007199254740992'),
  ]),
  type('DECIMAL(4,1) ZEROFILL', 'number', list(0, 1, 2, 2.5, 999.9), list(-1, 0.04)),
  type('FLOAT', 'number', [...FLOATS, ...raw('3.402823466e38')], raw('1e39')),
  type('FLOAT(7,3)', 'number', list(0, 1, 0.1, -1.234, 9999.999), list(1.23456, 1e6)),
  type('DOUBLE', 'number', [
    ...FLOATS,
    ...LONGEST,
    ...list(0.1 + 0.2, 5e-324, Number.MAX_VALUE, 1e21),
  ]),
  type('DOUBLE(12,4)', 'number', list(0, 1, 0.1, -1.2345, 99999999.9999), list(1.23456, 1e12)),
];

const CODED = [
  type('BIT(1)', 'coded', [...list(0, 1), ...raw("b'1'")], list(2)),
  type('BIT(9)', 'coded', [...list(0, 1, 2, 49, 511), ...raw("b'100000001'")], list(512, '1')),
  type('BIT(64)', 'coded', [...list(0, 1, 2), ...raw('~0', '1 << 63'), ...bytes('ff00')]),
  type("ENUM('b','','2','1','é')", 'coded', list('b', '', '2', '1', 'é', 'B', 1), list('no', 0)),
  type("SET('a','b','4','é')", 'coded', list('', 'a', 'b,a', '4', 'é,a', 3), list('a,no', 99)),
  type('YEAR', 'coded', list(0, 1901, 2000, 2024, 2155, '0', 69, 70), list(1900)),
];

const MOMENTS = [
  ...list('2024-02-29 12:00:00', '2024-02-29', '2001-01-01 00:00:01', '2038-01-18 03:14:07'),
  ...list('2024-02-29 12:00:00.123456', '1999-12-31 23:59:59.999999'),
  date('2020-06-01 08:30:00.250'),
  ...raw('NOW()', 'NOW(6)'),
];
const BAD_DATES = list('0000-00-00', '2024-02-30', '2024-00-00', 'soon', 20240229);
const FAR_DATES = list('1000-01-01', '9999-12-31 23:59:59', '0001-01-01');
const TIMES = list(
  '00:00:00',
  '12:00:00',
  '-838:59:59',
  '838:59:59',
  '-00:00:00.5',
  '1:2:3.456789',
);
export const CLOCKS = [
  ...['DATETIME', 'DATETIME(6)'].map((sql) =>
    type(sql, 'time', [...MOMENTS, ...FAR_DATES], BAD_DATES),
  ),
  ...['TIMESTAMP', 'TIMESTAMP(3)', 'TIMESTAMP(6)'].map((sql) =>
    type(sql, 'time', MOMENTS, [...BAD_DATES, ...list('1970-01-01 00:00:00.5', '1960-01-01')]),
  ),
];
const CALENDAR = [
  ...CLOCKS,
  type('DATE', 'time', [...list('2024-02-29', '2024-03-01'), ...FAR_DATES], BAD_DATES),
  ...['TIME', 'TIME(6)'].map((sql) => type(sql, 'time', TIMES, list('839:00:00', 'soon', 123))),
];

const DOCUMENTS = [
  ...list('null', '{}', '"é😀"', '{"n": 9007199254740993, "s": "\\u0000\\""}', '[1.0, 1e2, -0.0]'),
  ...list('{"b":1,  "a":[true]}', '18446744073709551615', '0.1'),
  ...raw("JSON_OBJECT('k', 1)"),
];
const SHAPES = raw(
  'POINT(1, 2)',
  'POINT(-0.1, 1e300)',
  "ST_GeomFromText('POINT(10 20)', 4326)",
  "ST_GeomFromText('POLYGON((0 0, 1 0, 1 1, 0 0))')",
);

function others({ mariadb }: Dialect): ColumnType[] {
  const uuids = ['1', '2', 'f'].map(
    (digit) => `${digit}23e4567-e89b-12d3-a456-42661417400${digit}`,
  );
  return [
    type('JSON', 'json', DOCUMENTS, [], 'none'),
    type('GEOMETRY', 'other', SHAPES, [], 'none'),
    ...(mariadb
      ? [
          type('UUID', 'other', list(...uuids, uuids[2]!.toUpperCase()), list('no')),
          type('INET6', 'other', list('::', '::1', '0::1', '::ffff:1.2.3.4', 'fe80::'), list('no')),
        ]
      : []),
  ];
}

/** In groups, so that the many kinds of text do not crowd out the rest. */
export function typeGroups(dialect: Dialect): ColumnType[][] {
  return [INTEGERS, texts(dialect), BINARIES, NUMBERS, CODED, CALENDAR, others(dialect)];
}
