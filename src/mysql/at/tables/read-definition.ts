import { quoteText } from '../../../common/quote-text.js';
import { getOrAdd } from '../../../common/get-or-add.js';
import type { Link } from '../../driver/link.js';
import type { Server } from '../server.js';
import { type Column, mayBeCutDouble, typeOf } from './column.js';
import type { ForeignKey, KeyPart, QualifiedName, TableDefinition } from './table.js';

type Text = string | null | undefined;

/** Reads a table's definition from information_schema. `createText` is from SHOW CREATE TABLE. */
export async function readDefinition(
  link: Link,
  server: Server,
  table: QualifiedName,
  facts: { readonly createText: string; readonly hasTriggers: boolean },
): Promise<TableDefinition> {
  const select = (columns: string, view: string, rest = ''): Promise<Text[][]> =>
    link.readText(
      `SELECT ${columns} FROM information_schema.${view} ` +
        `WHERE table_schema = ${quoteText(table.schema)} AND table_name = ${quoteText(table.name)} ${rest}`,
    );
  const [[type, engine] = []] = await select('table_type, engine', 'tables');
  const columnRows = await select(
    'column_name, data_type, column_type, character_set_name, collation_name, ' +
      'character_maximum_length, is_nullable, extra, column_default',
    'columns',
    'ORDER BY ordinal_position',
  );
  const declared = columnRows.flatMap((row) => toColumn(row, server) ?? []);
  const named = (name: Text): Column | undefined =>
    declared.find((column) => column.name.toLowerCase() === name?.toLowerCase());

  const indexed = new Set<Column>();
  const uniqueKeys = new Map<Text, KeyPart[]>([['PRIMARY', []]]);
  const indexColumns = 'index_name, non_unique, column_name, sub_part';
  for (const [index, nonUnique, name, prefix] of await select(
    indexColumns,
    'statistics',
    'ORDER BY seq_in_index',
  )) {
    const column = named(name);
    if (column) indexed.add(column);
    const prefixLength = prefix ? Number(prefix) : undefined;
    if (nonUnique === '0')
      getOrAdd(uniqueKeys, index, () => []).push({ indexName: index ?? '', column, prefixLength });
  }
  const primaryKey = (uniqueKeys.get('PRIMARY') ?? []).flatMap(({ column }) => column ?? []);

  const foreignKeys = new Map<
    string,
    ForeignKey & { columns: Column[]; parentColumns: string[] }
  >();
  const references = await select(
    'constraint_name, column_name, referenced_table_schema, referenced_table_name, referenced_column_name',
    'key_column_usage',
    'AND referenced_table_name IS NOT NULL ORDER BY ordinal_position',
  );
  for (const [name, columnName, parentSchema, parentName, parentColumn] of references) {
    const column = named(columnName);
    if (!name || !column || !parentSchema || !parentName || !parentColumn) continue;
    const parent = { schema: server.foldName(parentSchema), name: server.foldName(parentName) };
    const key = getOrAdd(foreignKeys, name, () => ({
      name,
      parent,
      columns: [],
      parentColumns: [],
    }));
    key.columns.push(column);
    key.parentColumns.push(parentColumn);
  }

  const isTemporary = facts.createText.startsWith('CREATE TEMPORARY');
  const unknownType = columnRows.find(([name]) => named(name) === undefined)?.[1];
  let triggers: TableDefinition['triggers'] = facts.hasTriggers ? 'some' : 'none';
  if (!facts.hasTriggers && !server.isMariadb && !(await seesTriggers(link, server, table))) {
    triggers = 'hidden';
  }
  return {
    ...table,
    declared,
    uniqueKeys: [...uniqueKeys.values()].filter((key) => key.length > 0),
    primaryKey,
    indexed,
    foreignKeys: [...foreignKeys.values()],
    isView: type === 'VIEW' && !isTemporary,
    problem: problemOf(isTemporary ? 'TEMPORARY' : type, engine, unknownType, primaryKey),
    triggers,
  };
}

function problemOf(
  type: Text,
  engine: Text,
  unknownType: Text,
  primaryKey: readonly Column[],
): TableDefinition['problem'] {
  if (type === 'VIEW') return { reason: 'is a view', cure: 'Use the table beneath it.' };
  if (type !== 'BASE TABLE') {
    return { reason: `is of type ${type ?? 'unknown'}`, cure: 'Use an ordinary table.' };
  }
  if (engine !== 'InnoDB') {
    return { reason: `uses the engine ${engine ?? 'unknown'}`, cure: 'Convert it to InnoDB.' };
  }
  if (unknownType) {
    return { reason: `has a column of type ${unknownType}`, cure: 'Use a standard type.' };
  }
  if (primaryKey.length === 0) return { reason: 'has no primary key', cure: 'Add one.' };
  return undefined;
}

function toColumn(row: readonly Text[], server: Server): Column | undefined {
  const [name, dataType, fullType, charset, collation, maxLength, nullable, extra, byDefault] = row;
  const type = typeOf(dataType ?? '');
  if (!name || !dataType || !fullType || !type) return undefined;
  const has = (pattern: RegExp): boolean => pattern.test(extra ?? '');
  const generated = has(/(VIRTUAL|STORED) GENERATED/i);
  // A TIMESTAMP's default is shown in some session's time zone, and a FLOAT's with six digits.
  const shownInexactly =
    (['timestamp', 'float'].includes(dataType) && /\d/.test(byDefault ?? '')) ||
    (dataType === 'double' && mayBeCutDouble(byDefault ?? ''));
  const defaultIsUnknown =
    generated ||
    shownInexactly ||
    (type.kind === 'bytes' && !server.isMariadb && !has(/DEFAULT_GENERATED/i) && !!byDefault);
  return {
    name,
    ...type,
    dataType,
    fullType,
    charset: charset ?? undefined,
    collation: collation ?? undefined,
    maxLength: maxLength ? Number(maxLength) : undefined,
    nullable: nullable === 'YES',
    generated,
    invisible: has(/INVISIBLE/i),
    autoIncrement: has(/auto_increment/i),
    setOnUpdate: has(/on update/i),
    castCutsDoubles: !server.isMariadb,
    default: defaultIsUnknown ? 'unknown' : defaultOf(byDefault, has(/DEFAULT_GENERATED/i), server),
  };
}

/** MariaDB gives a default as SQL. MySQL gives a constant bare, and flags an expression. */
function defaultOf(text: Text, flaggedAsExpression: boolean, server: Server): Column['default'] {
  if (text === null || text === undefined) return { sql: 'NULL' };
  if (server.isMariadb) {
    if (/^(NULL|-?[\d.]+)$/.test(text)) return { sql: text };
    const quoted = /^'([ -&(-[\]-~]*)'$/.exec(text)?.[1];
    if (quoted !== undefined && !quoted.includes('?')) return { sql: quoteText(quoted) };
  } else if (!flaggedAsExpression) {
    // information_schema shows a character that it cannot hold as a question mark.
    return text.includes('?') ? 'unknown' : { sql: quoteText(text) };
  }
  return /^\(?(uuid_to_bin\()?uuid\(\)[\w,]*\)*$/i.test(text) ? 'fresh' : 'unknown';
}

const GRANT = /^GRANT (.+?) ON (\*|`(?:[^`]|``)*`)\.(\*|`(?:[^`]|``)*`) TO /;

/** MySQL lists a table's triggers only to a user who has the TRIGGER privilege on it. */
async function seesTriggers(link: Link, server: Server, table: QualifiedName): Promise<boolean> {
  const unquote = (name: string): string =>
    server.foldName(name.slice(1, -1).replaceAll('``', '`'));
  return (await link.readText('SHOW GRANTS')).some(([line]) => {
    const [, privileges = '', schema = '', name = ''] = GRANT.exec(line ?? '') ?? [];
    if (!/(^|, )(TRIGGER|ALL PRIVILEGES)(,|$)/.test(privileges)) return false;
    if (schema === '*') return true;
    if (name !== '*') return unquote(schema) === table.schema && unquote(name) === table.name;
    return likePattern(unquote(schema)).test(table.schema);
  });
}

function likePattern(pattern: string): RegExp {
  const source = pattern.replaceAll(/\\?./gsu, (piece) => {
    if (piece === '%' || piece === '_') return piece === '%' ? '.*' : '.';
    return `\\u{${(piece.replace(/^\\(?=.)/s, '').codePointAt(0) ?? 0).toString(16)}}`;
  });
  return new RegExp(`^${source}$`, 'su');
}
