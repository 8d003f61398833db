import { createConnection } from 'mysql2/promise';
import { QuorateError } from '../client/errors.js';
import { FENCE_DDL } from '../client/tcc/fence-table.js';
import { parseDatabaseUrl } from './address.js';

/** Seata's table, so that Java services and ours can share a database. */
const UNDO_LOG_DDL = `CREATE TABLE IF NOT EXISTS undo_log (
  branch_id     BIGINT       NOT NULL,
  xid           VARCHAR(128) NOT NULL,
  context       VARCHAR(128) NOT NULL,
  rollback_info LONGBLOB     NOT NULL,
  log_status    INT          NOT NULL,
  log_created   DATETIME(6)  NOT NULL,
  log_modified  DATETIME(6)  NOT NULL,
  PRIMARY KEY (xid, branch_id),
  KEY ix_log_created (log_created)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4`;

/** The tables that Quorate keeps in a service's database. */
const TABLES: readonly { readonly name: string; readonly ddl: string }[] = [
  { name: 'undo_log', ddl: UNDO_LOG_DDL },
  { name: 'tcc_fence_log', ddl: FENCE_DDL },
];

/** A script that creates the tables, for people who run their own migrations. */
export const SCHEMA_DDL = TABLES.map(({ ddl }) => `${ddl};\n`).join('\n');

/** Creates the tables that are missing from the database in `url`. It is safe to run again. */
export async function initDatabase(url: string): Promise<{ database: string; tables: string[] }> {
  const database = databaseOf(url);
  const connection = await createConnection(url);
  try {
    for (const { ddl } of TABLES) await connection.query(ddl);
  } finally {
    await connection.end();
  }
  return { database, tables: TABLES.map(({ name }) => name) };
}

function databaseOf(url: string): string {
  // An environment variable that is not set arrives as undefined.
  const { host = '', pathname = '' } = url ? parseDatabaseUrl(url) : {};
  if (host !== '' && pathname.length > 1) return decodeURIComponent(pathname.slice(1));
  // The URL is left out of the message, since it may hold a password.
  throw new QuorateError(
    'INVALID_ARGUMENT',
    'The URL must name a server and a database, as in mysql://user:password@host:3306/shop.',
  );
}
