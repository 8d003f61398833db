import type { QueryOptions } from 'mysql2';
import { QuorateError } from '../../../client/index.js';
import {
  ER_LOCK_DEADLOCK,
  ER_LOCK_WAIT_TIMEOUT,
  errorNumber,
} from '../../../common/server-error.js';
import type { Reply } from '../../driver/call.js';
import type { Link, Row } from '../../driver/link.js';
import type { Traits } from '../../sql/expressions.js';
import { refusal } from '../../sql/refusal.js';
import type { TableName } from '../../sql/table-references.js';
import type { Sql, SqlPart } from '../../sql/text.js';
import type { Nodes } from '../../sql/tokens.js';
import type { Environment } from '../environment.js';
import type { Journal } from '../journal.js';
import type { LocalTransaction } from '../local-transaction.js';
import type { OpenTables } from '../tables/open-tables.js';
import { displayName, type QualifiedName, type Table } from '../tables/table.js';

/** A statement as the user gave it. */
export interface Request {
  readonly source: Sql;
  readonly nodes: Nodes;
  readonly options: QueryOptions;
  readonly prepared: boolean;
  /** The upper-case names of the allowed stored functions that it calls. */
  readonly storedFunctions: ReadonlySet<string>;
  readonly traits: Traits;
}

/** The attempt's changes must be rolled back, and the statement run again with more care. */
export class Retry extends Error {}

/** The attempt took a table for what it no longer is. It has changed nothing. */
export class StaleDefinition extends Error {}

/** Whether the server found fault with a query, as opposed to failing to get its locks. */
export function isAboutText(error: unknown): boolean {
  return ![undefined, ER_LOCK_DEADLOCK, ER_LOCK_WAIT_TIMEOUT].includes(errorNumber(error));
}

/** What a value costs beyond its bytes, in memory and in the undo record. */
const VALUE_OVERHEAD_BYTES = 48;

/** One attempt at one statement, inside a local transaction. */
export class StatementRun {
  readonly environment: Environment;
  readonly local: LocalTransaction;
  readonly link: Link;
  readonly tables: OpenTables;
  readonly journal: Journal;
  readonly request: Request;
  readonly isFirstAttempt: boolean;
  /** How many earlier attempts touched rows that they had no image of. */
  readonly misses: number;
  /** Whether the user's own statement is what failed. */
  failedInStatement = false;
  #bytes = 0;

  constructor(
    parts: Pick<StatementRun, 'environment' | 'local' | 'request' | 'isFirstAttempt' | 'misses'>,
  ) {
    this.environment = parts.environment;
    this.local = parts.local;
    this.link = parts.local.link;
    this.tables = parts.local.tables;
    this.journal = parts.local.journal;
    this.isFirstAttempt = parts.isFirstAttempt;
    this.request = parts.request;
    this.misses = parts.misses;
  }

  /** A LIMIT for our queries that shows when there are too many rows, and beats sql_select_limit. */
  get limit(): string {
    return `LIMIT ${this.environment.settings.maxRows + 1}`;
  }

  async qualify({ schema, name }: TableName): Promise<QualifiedName> {
    const { foldName } = this.environment.server;
    const database = schema ?? (await this.link.database());
    if (database === undefined) throw refusal('no database is selected', 'Name one.');
    return { schema: foldName(database), name: foldName(name) };
  }

  /** A table whose rows the statement may change. It is refused if they could not be put back. */
  async writable(name: QualifiedName, anyAge = false): Promise<Table> {
    const table = await this.tables.assume(name, 'FOR UPDATE', anyAge);
    const { problem, triggers } = table.definition;
    const shown = displayName(name);
    if (problem !== undefined) throw refusal(`${shown} ${problem.reason}`, problem.cure);
    if (triggers === 'none' || this.environment.allowsTriggers(name)) return table;
    const optIn = `add '${shown}' to the pool's allowTriggers option.`;
    throw triggers === 'some'
      ? refusal(`${shown} has triggers`, `If what they do needs no undo, ${optIn}`)
      : refusal(
          `this user cannot see whether ${shown} has triggers`,
          `Grant the user TRIGGER on it, or ${optIn}`,
        );
  }

  /** Runs a query of ours, within the limits on memory. */
  readonly read = async (query: SqlPart, link = this.link): Promise<Row[]> => {
    const { maxBytes } = this.environment.settings;
    let bytes = this.#bytes + this.journal.bytes;
    const rows = await link.read(query, {
      timeoutMs: this.request.options.timeout,
      onValue: (length) => {
        bytes += length + VALUE_OVERHEAD_BYTES;
        if (bytes > maxBytes) throw tooMuch(`${maxBytes} bytes of row images`, 'maxBytes');
      },
    });
    this.checkRowCount(rows.length);
    return rows;
  };

  /**
   * Reads committed rows on another connection. A plain read of our own would start the snapshot
   * of the user's transaction too early, and a locking one would lock what the statement does not.
   */
  observe(query: string): Promise<Row[]> {
    return this.environment.observers
      .use((link) => this.read(query, link))
      .catch((error: unknown) => {
        // The observer is behind DDL that waits for us. Taking the attempt back may let it through.
        throw errorNumber(error) === ER_LOCK_WAIT_TIMEOUT && this.misses < 2 ? new Retry() : error;
      });
  }

  async isOn(variable: 'sql_safe_updates' | 'sql_auto_is_null'): Promise<boolean> {
    return (await this.link.read(`SELECT @@${variable} LIMIT 1`))[0]?.[0] === '1';
  }

  /** Counts a row that will be kept towards the limits. */
  keep(table: Table, row: Row): void {
    const { statementBytes } = this.environment.server;
    const bytes = row.reduce((sum, cell) => sum + (cell?.length ?? 0), 0);
    if (bytes > statementBytes) {
      throw new QuorateError(
        'LIMIT_EXCEEDED',
        `A row of ${displayName(table.definition)} is over ${statementBytes} bytes, a quarter of ` +
          "the server's max_allowed_packet, so it could not be put back. Raise that setting.",
      );
    }
    this.#bytes += bytes + row.length * VALUE_OVERHEAD_BYTES;
  }

  get bytes(): number {
    return this.#bytes;
  }

  checkRowCount(rows: number): void {
    const { maxRows } = this.environment.settings;
    if (rows > maxRows) throw tooMuch(`${maxRows} rows`, 'maxRows');
  }

  /** Runs the user's statement, or a version of it that holds values for this run only. */
  async send(rewritten?: Sql): Promise<Reply> {
    const { source, options, prepared } = this.request;
    try {
      return await this.link.send(rewritten ?? source, options, prepared);
    } catch (error) {
      this.failedInStatement = true;
      throw error;
    } finally {
      if (rewritten !== undefined && prepared) this.link.unprepare(rewritten.text, options);
    }
  }
}

function tooMuch(limit: string, option: string): QuorateError {
  return new QuorateError(
    'LIMIT_EXCEEDED',
    `A local transaction in a global one may have at most ${limit} (the pool's ${option} ` +
      'option). The statement changed nothing. Split the work into several local transactions.',
  );
}
