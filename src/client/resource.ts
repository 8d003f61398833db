import { PhaseOneResult as WireResult } from '../protocol/wire.js';
import {
  checkDuration,
  checkFlag,
  checkFunction,
  checkName,
  checkOptions,
  checkXid,
  invalid,
} from './arguments.js';
import { encodeData } from './branch-data.js';
import type { Connection } from './connection/connection.js';
import { type Result, unexpectedReply } from './connection/operations.js';
import { closedError } from './errors.js';
import { toLockGroups } from './locks.js';
import { PhaseTwo } from './phase-two.js';
import type {
  LockOptions,
  PhaseOneResult,
  RegisteredBranch,
  RegisterOptions,
  Resource,
  ResourceHandlers,
  ResourceOptions,
} from './types.js';

const LOCK_OPTIONS = ['locks', 'lockWaitMs', 'waitThroughRollback'] as const;
const REGISTER_OPTIONS = [...LOCK_OPTIONS, 'data', 'mustReport'] as const;
const REPORT_OPTIONS = ['data'] as const;

const RESULTS = new Map<PhaseOneResult, WireResult>([
  ['prepared', WireResult.PREPARED],
  ['failed', WireResult.FAILED],
  ['withdrawn', WireResult.WITHDRAWN],
  ['pending', WireResult.PENDING],
]);

export class OpenResource implements Resource {
  readonly name: string;
  readonly phaseTwo: PhaseTwo;
  readonly #connection: Connection;
  readonly #lockScope: string;
  readonly #releaseLocksOnCommit: boolean;
  readonly #onClosed: () => void;
  #closing: Promise<void> | undefined;

  constructor(
    connection: Connection,
    name: string,
    handlers: ResourceHandlers,
    options: ResourceOptions | undefined,
    onClosed: () => void,
  ) {
    this.name = checkName("A resource's name", name);
    const given = handlers as Partial<Record<keyof ResourceHandlers, unknown>> | undefined;
    checkFunction('The commit handler', given?.commit);
    checkFunction('The rollback handler', given?.rollback);
    const { lockScope = name, releaseLocksOnCommit } = checkOptions(options, [
      'lockScope',
      'releaseLocksOnCommit',
    ]);
    this.#lockScope = checkName('lockScope', lockScope);
    this.#releaseLocksOnCommit = checkFlag('releaseLocksOnCommit', releaseLocksOnCommit);
    this.#connection = connection;
    this.#onClosed = onClosed;
    this.phaseTwo = new PhaseTwo(connection, handlers);
  }

  async register(xid: string, options?: RegisterOptions): Promise<RegisteredBranch> {
    this.#checkOpen(checkXid(xid));
    const given = checkOptions(options, REGISTER_OPTIONS);
    const value = {
      xid,
      resource: this.name,
      locks: toLockGroups(given.locks, this.#lockScope),
      data: encodeData(given.data),
      requestKey: this.#connection.nextRequestKey(),
      lockWaitMs: checkDuration('lockWaitMs', given.lockWaitMs, 0),
      waitThroughRollback: checkFlag('waitThroughRollback', given.waitThroughRollback),
      releaseLocksOnCommit: this.#releaseLocksOnCommit,
      mustReport: checkFlag('mustReport', given.mustReport),
    };
    return await this.#connection.request({ $case: 'register', value }, this.#readBranch);
  }

  async checkLocks(xid: string | undefined, options: LockOptions): Promise<void> {
    this.#checkOpen(xid);
    const given = checkOptions(options, LOCK_OPTIONS);
    const value = {
      xid: xid === undefined ? '' : checkXid(xid),
      locks: toLockGroups(given.locks, this.#lockScope),
      lockWaitMs: checkDuration('lockWaitMs', given.lockWaitMs, 0),
      waitThroughRollback: checkFlag('waitThroughRollback', given.waitThroughRollback),
    };
    await this.#connection.request({ $case: 'checkLocks', value }, () => undefined);
  }

  close(): Promise<void> {
    return this.closeBy(performance.now() + this.#connection.settings.closeTimeoutMs);
  }

  closeBy(deadlineMs: number): Promise<void> {
    return (this.#closing ??= this.phaseTwo.drain(deadlineMs).then(this.#onClosed));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  #checkOpen(xid: string | undefined): void {
    this.#connection.checkOpen(xid);
    if (this.#closing) throw closedError(`The resource ${JSON.stringify(this.name)}`, xid);
  }

  readonly #readBranch = (result: Result, xid: string): RegisteredBranch => {
    if (result.$case !== 'register') throw unexpectedReply(xid);
    this.phaseTwo.expect(result.value.branchId, xid);
    return new BranchHandle(this.#connection, this.phaseTwo, xid, result.value.branchId);
  };
}

class BranchHandle implements RegisteredBranch {
  readonly xid: string;
  readonly branchId: number;
  readonly #connection: Connection;
  readonly #phaseTwo: PhaseTwo;

  constructor(connection: Connection, phaseTwo: PhaseTwo, xid: string, branchId: number) {
    this.#connection = connection;
    this.#phaseTwo = phaseTwo;
    this.xid = xid;
    this.branchId = branchId;
  }

  async report(result: PhaseOneResult, options?: { readonly data?: unknown }): Promise<void> {
    const wireResult = RESULTS.get(result);
    if (wireResult === undefined) {
      throw invalid('The result', "'prepared', 'failed', 'withdrawn' or 'pending'", result);
    }
    const { data } = checkOptions(options, REPORT_OPTIONS);
    const value = {
      xid: this.xid,
      branchId: this.branchId,
      result: wireResult,
      data: data === undefined ? undefined : encodeData(data),
    };
    await this.#connection.request({ $case: 'report', value }, () => undefined);
    if (result === 'withdrawn') this.#phaseTwo.forget(this.branchId);
  }
}
