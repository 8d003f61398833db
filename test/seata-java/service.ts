/** Runs the Java program, and talks to it. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { LIGHT_JVM, loopbackNames, propertyFlags } from '../../bench/seata/java.js';
import { createScratchDatabase } from '../support/database/scratch.js';
import { PROGRAM_DIR } from './build.js';

export type Step =
  /** One statement in a local transaction: with no proxy, as an AT branch, or as an XA branch. */
  | { sql: string }
  | { at: string }
  | { xa: string }
  /** An XA branch that the application rolls back by itself, and then goes on. */
  | { xaUndone: string }
  | { tcc: { try: Step[]; confirm: Step[]; cancel: Step[] } }
  | { compensable: { run: Step[]; compensate: Step[] } }
  /** A request to this URL, with the TX_XID header. */
  | { call: string }
  | { fail: string };

export interface Outcome {
  readonly xid: string;
  /** The exception that the application got, with its causes. */
  readonly error?: string;
}

export interface SagaOptions {
  readonly machine: 'compensating' | 'forward';
  readonly input: Record<'first' | 'second' | 'undoFirst' | 'undoSecond', Step[]>;
  readonly timeoutMs?: number;
  readonly registerSteps?: boolean;
}

/** The service that Java calls. It runs the test's own code in the middle of a transaction. */
async function startCallee() {
  const handlers: ((xid: string) => unknown)[] = [];
  const server = createServer(async ({ url, headers }, response) => {
    try {
      await handlers[Number(url!.slice(1))](String(headers.tx_xid));
    } catch {
      response.statusCode = 500;
    }
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    call: (handler: (xid: string) => unknown): Step => ({
      call: `http://127.0.0.1:${port}/${handlers.push(handler) - 1}`,
    }),
    close: () => server.close().closeAllConnections(),
  };
}

export type JavaService = Awaited<ReturnType<typeof startService>>;

/** Each service has a database of its own. `settings` are Seata's. */
export async function startService(classPath: string, settings: Record<string, unknown>) {
  const db = await createScratchDatabase();
  await db.plain.query(await readFile(join(PROGRAM_DIR, 'tables.sql'), 'utf8'));
  const { host, username, password } = new URL(db.url);
  const jdbcUrl = `jdbc:mysql://${host}/${db.name}?user=${username}&password=${password}&useSSL=false&allowPublicKeyRetrieval=true`;
  const properties = propertyFlags({
    ...(await loopbackNames()),
    'org.slf4j.simpleLogger.defaultLogLevel': 'warn',
    ...settings,
  });

  const opens = '--add-opens=java.base/java.lang=ALL-UNNAMED';
  const program = ['-cp', classPath, 'Service', db.name, jdbcUrl];
  const java = spawn('nice', ['java', ...LIGHT_JVM, opens, ...properties, ...program]);
  const exited = once(java, 'close');
  let log = '';
  java.stderr.on('data', (text) => (log += text));
  const port = await new Promise((resolve, reject) => {
    createInterface(java.stdout).on('line', (line) => {
      if (line.startsWith('port ')) resolve(line.slice('port '.length));
    });
    void exited.then(() => reject(new Error(`The Java service did not start:\n${log}`)));
  });
  const callee = await startCallee();

  async function post<Result = Outcome>(path: string, body: unknown, headers = {}) {
    const request = { method: 'POST', body: JSON.stringify(body), headers };
    return (await (await fetch(`http://127.0.0.1:${port}/${path}`, request)).json()) as Result;
  }

  return {
    db,
    call: callee.call,
    /** Runs the steps under @GlobalTransactional. The short one times out after 3 seconds. */
    transaction: (...steps: Step[]) => post('transaction', steps),
    shortTransaction: (...steps: Step[]) => post('short-transaction', steps),
    /** Runs them under @GlobalLock. */
    globalLock: (...steps: Step[]) => post('global-lock', steps),
    /** Runs them in the transaction that the headers name. */
    join: (headers: Record<string, string>, ...steps: Step[]) => post('join', steps, headers),
    saga: (options: SagaOptions) =>
      post<Outcome & { status: string; compensation: string }>('saga', {
        timeoutMs: 120_000,
        registerSteps: false,
        ...options,
      }),
    /** What the JVM has logged since the last call. */
    takeLog(): string {
      const taken = log;
      log = '';
      return taken;
    },
    async stop(): Promise<void> {
      java.kill('SIGKILL');
      await exited;
      callee.close();
      await db.drop();
    },
  };
}
