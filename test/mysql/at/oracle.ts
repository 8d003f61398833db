import { type Connection, createConnection, type ResultSetHeader } from 'mysql2/promise';
import { expect } from 'vitest';
import { dump, failsWith, type Fixture } from './fixture.js';

/** SQL alone, or with values. With values it is sent once by `query` and once by `execute`. */
export type Step = string | readonly [string, ...unknown[]];

type Method = 'query' | 'execute';

/** All that the caller can see of a statement. */
async function observe(connection: Connection, method: Method, step: Step, database: string) {
  const [sql, ...values] = typeof step === 'string' ? [step] : step;
  const sent =
    values.length > 0 ? connection[method as 'query'](sql, values) : connection.query(sql);
  const outcome = await sent.then(
    ([result]) => {
      if (Array.isArray(result)) return result;
      const { affectedRows, changedRows, insertId, serverStatus } = result as ResultSetHeader;
      return { affectedRows, changedRows, insertId, inTransaction: serverStatus & 1 };
    },
    ({ code, message }) => ({ code, message: message.replaceAll(database, 'db') }),
  );
  const [[lastInsertId]] = await connection.query<[never]>('SELECT LAST_INSERT_ID() AS id');
  return { sql, outcome, lastInsertId };
}

/**
 * Holds steps to the rule: in a global transaction they give the same results and the same rows
 * as on a plain connection to a twin database, and the rollback restores every byte.
 */
export async function expectExact(at: Fixture, schema: string, steps: readonly Step[]) {
  const methods: Method[] = steps.some(Array.isArray) ? ['query', 'execute'] : ['query'];
  for (const method of methods) {
    const db = method === 'query' ? at.db : await at.database();
    const twin = await at.database({ init: false });
    await Promise.all([db.plain.query(schema), twin.plain.query(schema)]);
    const plain = await createConnection(twin.url);
    at.defer(() => plain.end());
    const connection = await at.connection(
      db === at.db ? at.pool : await at.atPool({ uri: db.url }),
    );

    await at.undoes(async () => {
      for (const step of steps) {
        const expected = await observe(plain, method, step, twin.name);
        expect(await observe(connection, method, step, db.name)).toEqual(expected);
      }
      expect(await dump(db)).toEqual(await dump(twin));
    }, db);
  }
}

/** Checks that a statement is refused with nothing changed, alone and in a local transaction. */
export async function expectRefused(
  at: Fixture,
  statement: string,
  reason: RegExp,
  pool = at.pool,
) {
  const before = await dump(at.db);
  const connection = await at.connection(pool);
  const refused = failsWith('UNSUPPORTED_SQL', reason);
  await at.tc.transaction(async () => {
    await expect(connection.query(statement)).rejects.toMatchObject(refused);
    await connection.beginTransaction();
    await connection.query('SELECT 1');
    await expect(connection.query(statement)).rejects.toMatchObject(refused);
    await connection.commit();
  });
  expect(await dump(at.db)).toEqual(before);
}
