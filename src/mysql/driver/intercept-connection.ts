import { Call, type Callback, type Command, inCallersContext, type Reply } from './call.js';
import type { Link } from './link.js';
import type { Turns } from './turns.js';

/** Decides what becomes of the statements on one connection. */
export interface Session {
  readonly link: Link;
  /** Orders everything on the connection, since one statement may take several round trips. */
  readonly turns: Turns;
  /** Whether a call made now, in the current async context, must go through `accept`. */
  readonly active: boolean;
  /**
   * Is called at the moment of the user's call. What it returns is run in the call's turn, and
   * gives the reply, or undefined to let mysql2 have the call as it is.
   */
  accept(call: Call): () => Promise<Reply | undefined>;
  /** The caller has let go of the connection, or has ended its server session. */
  leave(): Promise<void>;
}

type Method = (...args: unknown[]) => unknown;
type Methods = Record<'query' | 'execute' | 'prepare' | 'unprepare' | 'ping' | 'connect', Method> &
  Record<'reset' | 'changeUser' | 'end', Method>;

interface PreparedStatement {
  readonly query: string;
  execute: Method;
}

/**
 * Routes a callback connection's statements through a session. The promise API and
 * `beginTransaction`, `commit` and `rollback` are built on these methods, so they follow.
 */
export function interceptConnection(session: Session): void {
  const { link, turns } = session;
  const { connection } = link;
  const methods = connection as unknown as Methods;

  const submit = (call: Call, pass = (): Command => link.pass(call)): Command => {
    if (turns.idle && !session.active) return pass();
    call.keepValues();
    const job = session.accept(call);
    turns
      .take(async () => {
        const reply = await job();
        if (reply === undefined) relay(pass(), call.command);
        return reply;
      })
      .then(
        (reply) => reply && call.succeed(reply),
        (error: unknown) => call.fail(error),
      );
    return call.command;
  };

  /** Keeps a command in its place behind the statements that wait for their turn. */
  const inTurn = (method: Method, before?: () => Promise<void>): Method => {
    return (...given) => {
      const args = given.map((arg) =>
        typeof arg === 'function' ? inCallersContext(arg as Method) : arg,
      );
      if (turns.idle && !session.active) return method(...args);
      const callback = args.find((arg) => typeof arg === 'function') as Callback | undefined;
      turns
        .take(async () => {
          await before?.();
          method(...args);
        })
        .catch((error: unknown) => (callback ? callback(error) : connection.emit('error', error)));
      return undefined;
    };
  };
  const native = (name: keyof Methods): Method => methods[name].bind(connection);
  const leave = (): Promise<void> => session.leave();

  for (const name of ['query', 'execute'] as const) {
    methods[name] = (...args) => submit(new Call(name, args, connection.config));
  }
  for (const name of ['ping', 'unprepare', 'connect'] as const)
    methods[name] = inTurn(native(name));
  methods.end = inTurn(native('end'), leave);
  for (const name of ['reset', 'changeUser'] as const) {
    const restart = native(name);
    methods[name] = inTurn((...args) => {
      link.forgetSession();
      return restart(...args);
    }, leave);
  }

  const prepare = inTurn(native('prepare'));
  methods.prepare = (options, callback) =>
    prepare(options, (error: unknown, statement?: PreparedStatement) => {
      if (statement) interceptPrepared(statement);
      (callback as Callback | undefined)?.(error, statement);
    });

  function interceptPrepared(statement: PreparedStatement): void {
    const execute = statement.execute.bind(statement);
    statement.execute = (...args) => {
      const call = new Call('execute', [statement.query, ...args], connection.config);
      return submit(call, () => {
        link.forgetStatus();
        return execute(call.options.values ?? [], call.command.onResult) as Command;
      });
    };
  }
}

/** A call that had to wait was given its emitter before mysql2 made the real one. */
function relay(from: Command, to: Command): void {
  if (from === to) return;
  for (const event of ['fields', 'result', 'error', 'end']) {
    from.on(event, (...args: unknown[]) => to.emit(event, ...args));
  }
}
