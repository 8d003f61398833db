import { errorMessage } from '../../common/error-message.js';
import { Decision, TaskOutcome, type Task } from '../../protocol/wire.js';
import type { OpenSession } from '../node/ports.js';
import { runTask, type Participant, type Verdict } from './phase-two.js';
import type { Caller } from './requests.js';
import { Resources, type Identity, type Resource } from './resources.js';
import { Sagas } from './saga.js';
import { Refusal, Session } from './session.js';
import type { Frame } from './wire/frames.js';
import type { Message } from './wire/messages.js';

/** Longer than the leader waits, since even a late success spares another attempt. */
const CALL_TIMEOUT_MS = 120_000;
const REMEMBERED_BRANCHES = 4096;

interface Call {
  readonly message: Message<'branch-commit' | 'branch-rollback'>;
  settle(outcome: number | Error): void;
}

interface ClientOptions {
  readonly identity: Identity;
  /** The far end of its connection, as `host:port`. */
  readonly address: string;
  readonly openSession: OpenSession;
  readonly send: (frame: Frame) => void;
}

/** A Seata client on one connection: its session, its resources, and our calls to it. */
export class SeataClient implements Caller, Participant {
  readonly identity: Identity;
  readonly session: Session;
  readonly sagas: Sagas;
  readonly resources = new Resources();
  readonly #options: ClientOptions;
  readonly #calls = new Map<number, Call>();
  /**
   * The latest branches that this client finished, in two generations. A result that is lost in an
   * election brings its task again, and to that Java's XA can only say that it has no such branch.
   */
  #finished = new Set<number>();
  #finishedEarlier = new Set<number>();
  #lastId = 0;

  constructor(options: ClientOptions) {
    this.#options = options;
    this.identity = options.identity;
    this.session = new Session(options.openSession, (task) => void this.#run(task));
    this.sagas = new Sagas(this.session, this.identity);
  }

  /** Takes the comma-separated ids of a RegisterRM. They add to those that came before. */
  announce(resourceIds: string): void {
    this.resources.addAnnounced(this.identity, resourceIds);
    this.#announce();
  }

  serve(resource: Resource): void {
    if (this.resources.add(this.identity, resource)) this.#announce();
    if (this.resources.full) throw Refusal.invalid('The connection has too many resources.');
  }

  call(message: Call['message']): Promise<number> {
    const id = this.#nextId();
    return new Promise((resolve, reject) => {
      const settle = (outcome: number | Error): void => {
        clearTimeout(timer);
        this.#calls.delete(id);
        if (outcome instanceof Error) reject(outcome);
        else resolve(outcome);
      };
      const silence = (): void => settle(new Error('The Seata client did not answer.'));
      const timer = setTimeout(silence, CALL_TIMEOUT_MS).unref();
      this.#calls.set(id, { message, settle });
      this.#options.send({ kind: 'request', id, body: message });
    });
  }

  /** Sends a message that has no result. */
  tell(message: Message): void {
    this.#options.send({ kind: 'one-way', id: this.#nextId(), body: message });
  }

  receive(id: number, result: Message<'branch-commit-result' | 'branch-rollback-result'>): void {
    const call = this.#calls.get(id);
    if (!call) return;
    if (result.failure) {
      call.settle(new Error(`The Seata client failed: ${result.failure.message}`));
    } else if (result.xid === call.message.xid && result.branchId === call.message.branchId) {
      call.settle(result.status);
    }
    // Otherwise it answers a call from an earlier connection: Java replies on its newest one.
  }

  close(): void {
    this.session.close();
    for (const call of this.#calls.values()) call.settle(new Error('The connection has closed.'));
  }

  #announce(): void {
    const clientId = `${this.identity.application}@${this.#options.address}`;
    this.session.announce(() => ({ clientId, resources: this.resources.names }));
  }

  async #run(task: Task): Promise<void> {
    const { branchId } = task;
    const verdict = await this.#judge(task).catch((error: unknown): Verdict => {
      return { outcome: TaskOutcome.RETRY, error: errorMessage(error) };
    });
    if (verdict.outcome === TaskOutcome.DONE) this.#remember(branchId);
    const evidence = verdict.outcome === TaskOutcome.NEEDS_ATTENTION ? this.#evidence(task) : '';
    this.session.finish({ branchId, ...verdict, evidence });
  }

  async #judge(task: Task): Promise<Verdict> {
    const { branchId } = task;
    if (this.#finished.has(branchId) || this.#finishedEarlier.has(branchId)) {
      return { outcome: TaskOutcome.DONE, error: '' };
    }
    const resource = this.resources.get(task.resource);
    if (!resource) throw new Error('The Seata client does not have this resource.');
    return runTask(this, resource, task, Date.now());
  }

  /** Java tells us no more than a status, so this says whose log to read. */
  #evidence({ decision }: Task): string {
    const { application, version } = this.identity;
    const failed = decision === Decision.COMMIT ? 'commit' : 'rollback';
    return JSON.stringify({ failed, application, version, address: this.#options.address });
  }

  #remember(branchId: number): void {
    if (this.#finished.add(branchId).size < REMEMBERED_BRANCHES) return;
    this.#finishedEarlier = this.#finished;
    this.#finished = new Set();
  }

  #nextId(): number {
    return (this.#lastId = (this.#lastId + 1) & 0x7fffffff);
  }
}
