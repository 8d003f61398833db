export const ER_DUP_ENTRY = 1062;
export const ER_PARSE = 1064;
export const ER_NO_SUCH_TABLE = 1146;
export const ER_LOCK_WAIT_TIMEOUT = 1205;
export const ER_LOCK_DEADLOCK = 1213;
export const ER_NO_SUCH_SAVEPOINT = 1305;

interface DriverError extends Error {
  readonly code?: string;
  readonly errno?: number;
  readonly sqlState?: string;
  readonly fatal?: boolean;
}

/** The server's number for an error, or undefined if the server did not send it. */
export function errorNumber(error: unknown): number | undefined {
  return error instanceof Error && 'sqlState' in error ? (error as DriverError).errno : undefined;
}

/** mysql2 gave up waiting, but the server is still running the statement. */
export function isTimeout(error: unknown): boolean {
  return error instanceof Error && (error as DriverError).code === 'PROTOCOL_SEQUENCE_TIMEOUT';
}

export function isConnectionLost(error: unknown): boolean {
  return error instanceof Error && (error as DriverError).fatal === true;
}
