import { is, isSubquery, keywordOf, nameOf, type Nodes, walk } from './tokens.js';

/** What a session remembers, and a statement can both read and set. */
type SessionValue = 'variables' | 'insert id' | 'sequences';

/** What evaluating some SQL may depend on or do, as far as its tokens show. */
export interface Traits {
  /** Calls that may be to stored functions, each as `[name]` or `[schema, name]`. */
  readonly unknownCalls: readonly (readonly string[])[];
  /** The user variables that it sets with `:=`. */
  readonly assignedVariables: readonly string[];
  /** A second evaluation may give another value, or repeat an effect. */
  readonly volatile: boolean;
  /** It depends on the clock, the server, rows or a strange function, so it may differ later. */
  readonly drifts: boolean;
  readonly reads: ReadonlySet<SessionValue>;
  readonly sets: ReadonlySet<SessionValue>;
  /** The upper-case words that stand before a parenthesis. */
  readonly calls: ReadonlySet<string>;
}

function words(text: string): ReadonlySet<string> {
  return new Set(text.trim().split(/\s+/));
}

const VOLATILE = words(`
  RAND UUID UUID_SHORT SYS_GUID SYSDATE RANDOM_BYTES SLEEP BENCHMARK GET_LOCK RELEASE_LOCK
  RELEASE_ALL_LOCKS IS_FREE_LOCK IS_USED_LOCK ROWNUM FOUND_ROWS UUID_V4 UUID_V7`);

const AGGREGATES =
  /^(COUNT|SUM|AVG|MIN|MAX|OVER|GROUP_CONCAT|BIT_(AND|OR|XOR)|STD\w*|VAR\w+|JSON_\w+AGG)$/;

const CLOCK = words(`
  NOW CURDATE CURTIME CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP LOCALTIME LOCALTIMESTAMP
  SYSDATE UNIX_TIMESTAMP UTC_DATE UTC_TIME UTC_TIMESTAMP`);

/**
 * Words before a parenthesis that are never a stored function on MySQL or MariaDB. Any other name
 * is looked up in the database. Those here give the same value twice, unless a list above has them.
 */
const BUILT_IN = words(`
  ALL AND ANY AS BETWEEN BY CASE DISTINCT DIV ELSE EXCEPT EXISTS FROM HAVING IN INDEX INTERSECT
  INTERVAL JOIN KEY LIKE MOD NOT ON OR OVER PARTITION REGEXP RLIKE ROW SELECT SOME THEN UNION USING
  VALUE VALUES WHEN WHERE XOR MATCH BINARY CHAR DECIMAL DATETIME DEFAULT
  ABS ADDDATE ASCII AVG BIN BIT_AND BIT_OR BIT_XOR CAST CEIL CEILING CHAR_LENGTH COALESCE CONCAT
  CONCAT_WS CONV CONVERT CONVERT_TZ COUNT CRC32 CURDATE CURRENT_TIMESTAMP CURTIME DATABASE DATE
  DATE_ADD DATE_FORMAT DATE_SUB DATEDIFF DAY ELT EXTRACT FIELD FIND_IN_SET FLOOR FORMAT FROM_BASE64
  FROM_UNIXTIME GREATEST GROUP_CONCAT HEX HOUR IF IFNULL INSTR ISNULL JSON_ARRAY JSON_CONTAINS
  JSON_EXTRACT JSON_INSERT JSON_LENGTH JSON_OBJECT JSON_REMOVE JSON_REPLACE JSON_SET JSON_UNQUOTE
  LAST_INSERT_ID LEAST LEFT LENGTH LOCATE LOWER LPAD LTRIM MAX MD5 MIN MINUTE MONTH NOW NULLIF POINT
  POW POWER RAND REPEAT REPLACE REVERSE RIGHT ROUND RPAD RTRIM SECOND SHA1 SHA2 SIGN SQRT
  STR_TO_DATE SUBSTR SUBSTRING SUBSTRING_INDEX SUM TIME TIMESTAMP TIMESTAMPADD TIMESTAMPDIFF
  TO_BASE64 TRIM TRUNCATE UNHEX UNIX_TIMESTAMP UPPER UTC_TIMESTAMP UUID VERSION YEAR`);

/** `storedFunctions` holds the upper-case names of calls that are known to be stored functions. */
export function traitsOf(nodes: Nodes, storedFunctions?: ReadonlySet<string>): Traits {
  const unknownCalls = new Map<string, string[]>();
  const assignedVariables = new Set<string>();
  const calls = new Set<string>();
  const found = { volatile: false, drifts: false };
  const uses = { reads: new Set<SessionValue>(), sets: new Set<SessionValue>() };

  walk(nodes, (node, index, list) => {
    const next = list[index + 1];
    if (node.kind === 'variable' && is(next, ':=')) assignedVariables.add(node.text);
    const use = sessionUseAt(list, index);
    if (use !== undefined) uses[use[0]].add(use[1]);
    if (isSubquery(node) || (node.kind === 'variable' && node.text.startsWith('@@')))
      found.drifts = true;
    const name = nameOf(node);
    if (name === undefined) return;

    const keyword = keywordOf(node);
    if (CLOCK.has(keyword)) found.drifts = true;
    if (next?.kind !== 'group') return;
    calls.add(keyword);
    if (VOLATILE.has(keyword) || storedFunctions?.has(name.toUpperCase())) found.volatile = true;
    const schema = is(list[index - 1], '.') ? nameOf(list[index - 2]) : undefined;
    if (schema !== undefined) unknownCalls.set(`${schema}.${name}`, [schema, name]);
    else if (!BUILT_IN.has(keyword)) unknownCalls.set(name, [name]);
  });
  return {
    unknownCalls: [...unknownCalls.values()],
    assignedVariables: [...assignedVariables],
    volatile: found.volatile || uses.sets.has('variables') || uses.sets.has('sequences'),
    drifts: found.drifts || unknownCalls.size > 0,
    reads: uses.reads,
    sets: uses.sets,
    calls,
  };
}

/** Whether a row of its result can depend on many rows. */
export function aggregates({ calls }: Traits): boolean {
  return [...calls].some((name) => AGGREGATES.test(name));
}

/** Whether a part of a statement, evaluated ahead of it, would get or leave another value. */
export function dependsOnOrder(part: Traits, whole: Traits): boolean {
  return [...whole.sets].some(
    (value) => whole.reads.has(value) && (part.reads.has(value) || part.sets.has(value)),
  );
}

function sessionUseAt(list: Nodes, index: number): ['reads' | 'sets', SessionValue] | undefined {
  const [previous, node, next] = [list[index - 1], list[index], list[index + 1]];
  if (node?.kind === 'variable') {
    if (is(next, ':=')) return ['sets', 'variables'];
    return [
      'reads',
      /^@@(\w+\.)?(identity|last_insert_id)$/i.test(node.text) ? 'insert id' : 'variables',
    ];
  }
  const name = nameOf(node)?.toUpperCase();
  if (next?.kind === 'group') {
    if (name === 'LAST_INSERT_ID') return [next.nodes.length > 0 ? 'sets' : 'reads', 'insert id'];
    if (name === 'NEXTVAL' || name === 'SETVAL') return ['sets', 'sequences'];
    return name === 'LASTVAL' ? ['reads', 'sequences'] : undefined;
  }
  // NEXT VALUE FOR s and PREVIOUS VALUE FOR s, or under sql_mode = ORACLE s.nextval and s.currval.
  const spells = (standard: string, oracle: string): boolean =>
    (name === standard && is(next, 'VALUE')) || (name === oracle && is(previous, '.'));
  if (spells('NEXT', 'NEXTVAL')) return ['sets', 'sequences'];
  return spells('PREVIOUS', 'CURRVAL') ? ['reads', 'sequences'] : undefined;
}
