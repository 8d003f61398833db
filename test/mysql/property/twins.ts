// Runs a case on an AT pool and on a plain pool over a twin database, and holds it to the rule.
import { inspect } from 'node:util';
import type { Pool as CallbackPool, ResultSetHeader } from 'mysql2';
import { createPool, type Pool, type PoolConnection } from 'mysql2/promise';
import type { Client, Resource } from '../../../src/client/index.js';
import { createAtPool } from '../../../src/mysql/index.js';
import { callAdmin } from '../../../src/server/admin/admin-client.js';
import { createScratchDatabase, type ScratchDatabase } from '../../support/database/scratch.js';
import type { Block, Case, World } from './cases.js';
import { createSchema, loadRows, locksNeeded, parseRows, selectRows } from './contents.js';
import { type StoredRow, without } from './contents.js';
import { DATABASE, type Statement } from './draft.js';
import type { Tally } from './tally.js';

/** A breach of the rule. Cases that break the same `promise` count as the same when shrinking. */
export class Breach extends Error {
  readonly promise: string;

  constructor(promise: string, evidence: unknown) {
    const shown = inspect(evidence, { depth: 6, breakLength: 140, maxStringLength: 500 });
    super(`Broken: ${promise}\n${shown}`);
    this.promise = promise;
  }
}

export interface Coordinator {
  readonly address: string;
  readonly tc: Client;
  /** Asks about locks as another transaction would. */
  readonly probe: Resource;
}

const IN_FULL = { depth: null, maxArrayLength: null, maxStringLength: null, customInspect: false };

interface Outcome {
  readonly rows?: unknown;
  readonly header?: Partial<ResultSetHeader>;
  readonly code?: string;
}

/** One twin. Its pool has one connection, so the session is the same however it is reached. */
class Side {
  readonly db: ScratchDatabase;
  readonly pool: Pool;
  lastMessage = '';
  #held: PoolConnection | undefined;

  constructor(db: ScratchDatabase, pool: Pool) {
    this.db = db;
    this.pool = pool;
  }

  async startSession({ isolation, variables }: Case): Promise<void> {
    await this.pool.query(`SET SESSION TRANSACTION ISOLATION LEVEL ${isolation}`);
    await this.pool.query(`SET ${variables}, @id = LAST_INSERT_ID(0)`);
  }

  async begin({ via, begin }: Block): Promise<void> {
    if (via === 'connection') this.#held = await this.pool.getConnection();
    await this.#control(begin);
  }

  async end({ begin, end }: Block): Promise<void> {
    await this.#control(end);
    if (begin?.includes('autocommit')) await this.#control('SET autocommit = 1');
    this.release();
  }

  release(): void {
    this.#held?.release();
    this.#held = undefined;
  }

  async run({ via }: Block, { method, sql, values }: Statement): Promise<Outcome> {
    const text = sql.replaceAll(DATABASE, this.db.name);
    try {
      const result = await (via === 'callback'
        ? withCallback(this.pool.pool, method, text, values)
        : (this.#held ?? this.pool)[method as 'query'](text, values as []).then(([own]) => own));
      if (Array.isArray(result)) return { rows: result };
      const { affectedRows, changedRows, insertId } = result as ResultSetHeader;
      return { header: { affectedRows, changedRows, insertId } };
    } catch (error) {
      const { code, message, stack } = error as NodeJS.ErrnoException;
      this.lastMessage = code ? message : String(stack);
      return { code: code ?? message };
    }
  }

  async lastInsertId(newValue?: number): Promise<string> {
    const options = { rowsAsArray: true, nestTables: false };
    const sql = `SELECT CONCAT(LAST_INSERT_ID(${newValue ?? ''}))`;
    return String((await (this.#held ?? this.pool).query({ sql, ...options }))[0]);
  }

  async #control(step: string | undefined): Promise<void> {
    if (step === 'beginTransaction' || step === 'commit' || step === 'rollback') {
      await this.#held![step]();
    } else if (step !== undefined) {
      await this.#held!.query(step);
    }
  }
}

function withCallback(pool: CallbackPool, method: string, sql: string, values: unknown) {
  return new Promise((resolve, reject) => {
    pool[method as 'query']({ sql }, values as [], (error, result) =>
      error ? reject(error) : resolve(result),
    );
  });
}

export class Twins {
  readonly #coordinator: Coordinator;
  readonly #world: World;
  readonly #at: Side;
  readonly #plain: Side;
  /** False once the twins may rightly differ. */
  #inStep = true;

  private constructor(coordinator: Coordinator, world: World, at: Side, plain: Side) {
    this.#coordinator = coordinator;
    this.#world = world;
    this.#at = at;
    this.#plain = plain;
  }

  static async create(coordinator: Coordinator, world: World): Promise<Twins> {
    const [db, twin] = await Promise.all([
      createScratchDatabase(),
      createScratchDatabase({ init: false }),
    ]);
    const schema = createSchema(world).join(';\n');
    await Promise.all([db.plain.query(schema), twin.plain.query(schema)]);
    const options = { ...world.poolOptions, connectionLimit: 1 };
    const at = new Side(db, await createAtPool(coordinator.tc, { uri: db.url, ...options }));
    const plain = new Side(twin, createPool({ uri: twin.url, ...options }));
    return new Twins(coordinator, world, at, plain);
  }

  async close(): Promise<void> {
    await this.#both(async ({ pool, db }) => {
      await pool.end();
      await db.drop();
    });
  }

  /** Throws a Breach if the case breaks the rule. */
  async check(given: Case, tally: Tally): Promise<void> {
    const { address, tc } = this.#coordinator;
    if (!this.#inStep) await this.#windBackCounters(given);
    const load = ['BEGIN', ...loadRows(this.#world.tables, given), 'COMMIT'];
    const [start] = await this.#both(async (side) => {
      await side.startSession(given);
      if (side === this.#at) return this.#read(side, load);
      await side.db.plain.query(load.join(';\n'));
      return [];
    });
    this.#inStep = true;

    const locks = new Set<string>();
    let now = start;
    const tx = await tc.begin({ timeoutMs: 600_000 });
    await tc.join(tx.xid, async () => {
      for (const block of given.blocks) {
        const before = now;
        now = await this.#runBlock(block, before, tally);
        for (const lock of locksNeeded(before, now)) locks.add(lock);
      }
    });
    const free = await this.#among(locks, 'free');
    if (free.length > 0) throw new Breach('what has changed is locked', { free });

    await tx[given.decision]();
    const status = await tc.waitFor(tx.xid);
    const [wanted, kept] =
      given.decision === 'commit' ? ['committed', now] : ['rolled-back', start];
    if (status !== wanted) {
      const { branches } = await callAdmin(address, 'showTransaction', { xid: tx.xid }, 30_000);
      const reasons = branches.map(({ lastError, evidence }) => lastError + evidence);
      throw new Breach('the transaction ends as decided', { status, reasons });
    }
    requireSame(`a ${given.decision} leaves the right bytes`, await this.#read(this.#at), kept);
    const records = await this.#at.db.rows('SELECT xid FROM undo_log WHERE log_status = 0');
    const held = await this.#among(locks, 'held');
    if (records.length + held.length > 0) throw new Breach('nothing is left', { records, held });
    tally.cases++;
  }

  async #runBlock(block: Block, before: StoredRow[], tally: Tally): Promise<StoredRow[]> {
    let accepted = false;
    try {
      await this.#both((side) => side.begin(block));
      for (const statement of block.statements) {
        const { code } = await this.#runStatement(block, statement, tally);
        accepted ||= code === undefined;
      }
      await this.#both((side) => side.end(block));
    } finally {
      for (const side of [this.#at, this.#plain]) side.release();
    }
    const [now, twin] = await Promise.all([
      this.#read(this.#at),
      this.#inStep ? this.#read(this.#plain) : undefined,
    ]);
    if (twin) requireSame('the data is as on a plain pool', now, twin);
    if (!accepted) requireSame('a failed statement changes nothing', now, before);
    return now;
  }

  async #runStatement(block: Block, statement: Statement, tally: Tally): Promise<Outcome> {
    const [at, plain] = [this.#at, this.#plain];
    const actual = await at.run(block, statement);
    const refused = actual.code === 'UNSUPPORTED_SQL';
    const evidence = { statement: statement.sql, actual, message: actual.code && at.lastMessage };
    if (!refused && statement.unpredictable) this.#inStep = false;

    if (refused) {
      // As after any failed INSERT, LAST_INSERT_ID() is undefined and the counter may have a gap.
      if (this.#inStep && /INSERT|REPLACE/.test(statement.sql)) {
        await this.#both((side) => side.lastInsertId(0));
        this.#inStep = await this.#countersAgree();
      }
    } else if (this.#inStep) {
      const expected = await plain.run(block, statement);
      // As text, since one invalid Date does not equal another.
      if (inspect(actual, IN_FULL) !== inspect(expected, IN_FULL)) {
        const plainMessage = expected.code && plain.lastMessage;
        throw new Breach('the result is as on a plain pool', {
          ...evidence,
          expected,
          plainMessage,
        });
      }
      const ids = await this.#both((side) => side.lastInsertId());
      if (ids[0] !== ids[1]) throw new Breach('LAST_INSERT_ID() is the same', { ...evidence, ids });
      tally.compared++;
    } else if (actual.code && !/^(ER|WARN)_/.test(actual.code)) {
      throw new Breach("an error is a refusal or the server's own", evidence);
    }

    if (refused) tally.refused(statement.form, at.lastMessage);
    else if (actual.code) tally.count(statement.form, 'failed');
    else tally.count(statement.form, changesRows(statement, actual) ? 'changed' : 'unchanged');
    return actual;
  }

  async #countersAgree(): Promise<boolean> {
    const [one, other] = await this.#both((side) => this.#definitions(side));
    return one === other;
  }

  /** No rollback winds a counter back, and a statement that only AT ran may have moved one far. */
  async #windBackCounters({ counterFloor }: Case): Promise<void> {
    const counters = (await this.#definitions(this.#at)).match(/(?<=AUTO_INCREMENT=)\d+/g) ?? [];
    if (counters.every((counter) => Number(counter) <= counterFloor)) return;
    const empty = this.#world.tables.map(({ name }) => `TRUNCATE ${name}`);
    const script = ['SET foreign_key_checks = 0', ...empty, 'SET foreign_key_checks = 1'];
    await this.#both(({ db }) => db.plain.query(script.join(';')));
  }

  async #definitions({ db }: Side): Promise<string> {
    const show = this.#world.tables.map(({ name }) => `SHOW CREATE TABLE ${name}`);
    return String(await db.rows(show.join(';')));
  }

  async #read({ db }: Side, first: readonly string[] = []): Promise<StoredRow[]> {
    const { tables } = this.#world;
    const results = await db.rows([...first, ...selectRows(tables, db.name)].join(';\n'));
    return parseRows(tables, results.slice(first.length) as unknown[][][]);
  }

  async #among(locks: ReadonlySet<string>, wanted: 'held' | 'free'): Promise<string[]> {
    const found = await Promise.all(
      [...locks].map(async (key) => {
        const state = await this.#coordinator.probe
          .checkLocks(undefined, { locks: [{ scope: this.#at.db.name, keys: [key] }] })
          .then(
            () => 'free',
            (error) => (error.code === 'LOCK_CONFLICT' ? 'held' : Promise.reject(error)),
          );
        return state === wanted ? [key] : [];
      }),
    );
    return found.flat();
  }

  #both<Result>(action: (side: Side) => Promise<Result>): Promise<[Result, Result]> {
    return Promise.all([action(this.#at), action(this.#plain)]);
  }
}

function changesRows({ form }: Statement, { header }: Outcome): boolean {
  return Number(form.startsWith('UPDATE') ? header?.changedRows : header?.affectedRows) > 0;
}

function requireSame(promise: string, actual: StoredRow[], expected: StoredRow[]): void {
  const images = (rows: StoredRow[]) => rows.map(({ image }) => image);
  const [extra, missing] = [without(actual, expected), without(expected, actual)].map(images);
  if (extra!.length + missing!.length > 0) throw new Breach(promise, { extra, missing });
}
