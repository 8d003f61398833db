import type { Connection, FieldPacket, QueryOptions, ResultSetHeader, TypeCastField } from 'mysql2';
import { errorMessage } from '../../common/error-message.js';
import { leadingKeyword } from '../sql/statement.js';
import { type Sql, type SqlPart, withTypeMarks } from '../sql/text.js';
import { type Call, type Callback, type Command, headerOf, type Reply } from './call.js';

/** A value's bytes, one to a character, or SQL NULL. */
export type Cell = string | null;
export type Row = readonly Cell[];

interface ReadOptions {
  readonly timeoutMs?: number | undefined;
  /** Is told of each value. It stops the read by throwing. */
  readonly onValue?: (bytes: number) => void;
}

/** What mysql2's connections have beyond their published types. */
interface Internals {
  readonly serverStatus: number;
  format: (sql: string, values: unknown, namedPlaceholders?: boolean) => string;
  _resolveNamedPlaceholders(options: QueryOptions): void;
}

type Method = (...args: unknown[]) => Command;

export const IN_TRANSACTION = 0x1;
const AUTOCOMMIT = 0x2;
const NO_BACKSLASH_ESCAPES = 0x200;
/** The binary protocol gives these no length, so reading one as bytes would run into the next. */
const PACKED_TYPES = /^(TINY|SHORT|YEAR|INT24|LONG|LONGLONG|FLOAT|DOUBLE)$/;

/** Direct use of a mysql2 connection, beneath any interception and whatever its options. */
export class Link {
  readonly connection: Connection;
  readonly #internals: Internals;
  readonly #native: Readonly<Record<'query' | 'execute' | 'prepare' | 'unprepare', Method>>;
  #sendingFinalText = false;
  #unanswered = 0;
  /** An error carries no status, and may have ended the transaction. */
  #statusKnown = false;
  #database: { readonly name: string | undefined } | undefined;
  #databaseChanges = 0;

  constructor(connection: Connection) {
    this.connection = connection;
    this.#internals = connection as unknown as Internals;
    const native = (name: keyof Connection): Method =>
      (connection[name] as Method).bind(connection);
    this.#native = {
      query: native('query'),
      execute: native('execute'),
      prepare: native('prepare'),
      unprepare: native('unprepare'),
    };
    // A custom queryFormat must not see text that is already formatted.
    const format = this.#internals.format.bind(connection);
    this.#internals.format = (text, ...rest) =>
      this.#sendingFinalText ? text : format(text, ...rest);
  }

  get inTransaction(): boolean {
    return (this.#internals.serverStatus & IN_TRANSACTION) !== 0;
  }

  /** Whether a statement sent now would commit by itself. */
  get autocommits(): boolean {
    return (this.#internals.serverStatus & AUTOCOMMIT) !== 0 && !this.inTransaction;
  }

  get backslashEscapes(): boolean {
    return (this.#internals.serverStatus & NO_BACKSLASH_ESCAPES) === 0;
  }

  /** Waits for everything sent so far, and makes the getters above true to the server. */
  async catchUp(): Promise<void> {
    if (this.#statusKnown && this.#unanswered === 0) return;
    await this.run('DO 0');
    this.#statusKnown = true;
  }

  async database(): Promise<string | undefined> {
    this.#database ??= {
      name: (await this.readText('SELECT DATABASE() LIMIT 1'))[0]?.[0] ?? undefined,
    };
    return this.#database.name;
  }

  /** For commands that may change anything about the session. */
  forgetSession(): void {
    this.#statusKnown = false;
    this.#database = undefined;
    this.#databaseChanges++;
  }

  /** For commands whose outcome this link does not hear. */
  forgetStatus(): void {
    this.#statusKnown = false;
  }

  /** The text and values that mysql2 would send for a call. */
  resolve(call: Call): Sql {
    const { sql, values = [], namedPlaceholders } = call.options;
    if (call.method === 'query') {
      const copy: unknown = Array.isArray(values) ? [...(values as unknown[])] : values;
      return { text: this.#internals.format(sql, copy, namedPlaceholders), values: [] };
    }
    const options = { sql, values, namedPlaceholders };
    this.#internals._resolveNamedPlaceholders(options);
    const positional: unknown = options.values ?? [];
    if (Array.isArray(positional)) return { text: options.sql, values: positional };
    throw new TypeError(
      'Bind parameters must be array if namedPlaceholders parameter is not enabled',
    );
  }

  /** Hands a call to mysql2 as it is. Returns what emits its events. */
  pass(call: Call): Command {
    const { command, options } = call;
    const callback = command.onResult;
    if (this.#mayChangeDatabase(options.sql)) this.forgetSession();
    if (callback === undefined) {
      this.forgetStatus();
      return call.method === 'query' ? this.#native.query(command) : this.#native.execute(options);
    }
    return this.#tracked(callback, (done) => {
      if (call.method === 'execute') return this.#native.execute(options, done);
      command.onResult = done;
      return this.#native.query(command);
    });
  }

  /** Sends final text with the options of a caller. Text with values is always prepared. */
  send(statement: SqlPart, options: Partial<QueryOptions> = {}, prepare = false): Promise<Reply> {
    const { text, values } =
      typeof statement === 'string' ? { text: statement, values: [] } : statement;
    return new Promise((resolve, reject) => {
      const settle: Callback = (error, result, fields) => {
        if (error instanceof Error) reject(error);
        else if (error) reject(new Error(errorMessage(error), { cause: error }));
        else resolve({ result, fields: fields as FieldPacket[] | undefined });
      };
      this.#tracked(settle, (done) => {
        // A spread that adds keys is several times slower, here and wherever mysql2 reads it.
        const own = { sql: text, values: [...values], namedPlaceholders: false };
        const final = Object.assign({}, options, own);
        if (prepare || values.length > 0) {
          return this.#native.execute({ ...final, sql: this.#preparedText(text) }, done);
        }
        this.#sendingFinalText = true;
        try {
          return this.#native.query(final, done);
        } finally {
          this.#sendingFinalText = false;
        }
      });
    });
  }

  /** Frees the server's prepared form of text that will not be sent again. */
  unprepare(text: string, options: Partial<QueryOptions>): void {
    this.#native.unprepare({ ...options, sql: this.#preparedText(text) });
  }

  async run(statement: string): Promise<ResultSetHeader> {
    return headerOf(await this.send(statement));
  }

  /** Reads the bytes of each value. One that a prepared query sends packed is read as NULL. */
  async read(query: SqlPart, { timeoutMs, onValue }: ReadOptions = {}): Promise<Row[]> {
    const prepared = typeof query !== 'string' && query.values.length > 0;
    const typeCast = (field: TypeCastField, skip: () => unknown): Cell => {
      if (prepared && PACKED_TYPES.test(field.type)) {
        skip();
        return null;
      }
      const bytes = field.buffer();
      onValue?.(bytes?.length ?? 0);
      return bytes && bytes.toString('latin1');
    };
    const options = { rowsAsArray: true, nestTables: false, typeCast, timeout: timeoutMs };
    return (await this.send(prepared ? withTypeMarks(query) : query, options)).result as Row[];
  }

  /** Reads each value as text. */
  async readText(query: string): Promise<(string | null)[][]> {
    const typeCast = (field: { string(): string | null }): string | null => field.string();
    const { result } = await this.send(query, { rowsAsArray: true, nestTables: false, typeCast });
    return result as (string | null)[][];
  }

  /** The error that the server finds in a statement without running it, if any. */
  findError(text: string): Promise<unknown> {
    return new Promise((resolve) => {
      this.#native.prepare(text, (error: unknown, statement?: { close(): void }) => {
        statement?.close();
        resolve(error ?? undefined);
      });
    });
  }

  #tracked(callback: Callback, start: (done: Callback) => Command): Command {
    let answered = false;
    const settle = (failed: boolean): void => {
      if (!answered) this.#unanswered--;
      if (failed) this.#statusKnown = false;
      answered = true;
    };
    this.#unanswered++;
    try {
      return start(function (this: unknown, error, ...results) {
        settle(Boolean(error));
        callback.call(this, error, ...results);
      });
    } catch (error) {
      settle(false);
      throw error;
    }
  }

  #mayChangeDatabase(text: unknown): boolean {
    if (typeof text !== 'string') return false;
    const hidden = this.connection.config.multipleStatements === true || text.includes('/*!');
    return hidden ? /(?<![a-z_])use\b/i.test(text) : leadingKeyword(text) === 'USE';
  }

  /** mysql2 keeps a prepared statement by its text, and the server ties it to the old database. */
  #preparedText(text: string): string {
    return this.#databaseChanges === 0 ? text : `/* ${this.#databaseChanges} */ ${text}`;
  }
}
