/** A stand-in for Seata's Java client, which speaks its protocol over a real socket. */
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { parseAddress } from '../../src/server/config/values.js';
import { BranchStatus, BranchType } from '../../src/server/seata/wire/codes.js';
import { encodeFrames, FrameReader, type Frame } from '../../src/server/seata/wire/frames.js';
import type { Body, Message, MessageType } from '../../src/server/seata/wire/messages.js';
import { eventually } from '../support/eventually.js';

export type Call = Message<'branch-commit' | 'branch-rollback'>;

export interface ClientOptions {
  readonly application?: string;
  readonly version?: string;
  readonly resources?: string[];
}

export const encodeFrame = (frame: Frame) => encodeFrames([frame]);

let lastApplication = 0;

export const succeed = ({ type }: Call) =>
  type === 'branch-commit' ? BranchStatus.PhaseTwo_Committed : BranchStatus.PhaseTwo_Rollbacked;

export class WireClient {
  readonly socket: Socket;
  readonly closed: Promise<unknown>;
  /** Every frame that has arrived, and the phase two among them. */
  readonly frames: Frame[] = [];
  readonly calls: Call[] = [];
  /** Gives the BranchStatus for a call. */
  onCall: (call: Call) => number | Promise<number> = succeed;
  readonly #waiting = new Map<number, (body: Body) => void>();
  #lastId = 0;

  /** It closes with the test. */
  static async open(address: string | undefined): Promise<WireClient> {
    const socket = connect({ ...parseAddress(address!), noDelay: true });
    onTestFinished(() => void socket.destroy());
    const client = new WireClient(socket);
    await once(socket, 'connect');
    return client;
  }

  /** One connection is both TM and RM here. Unless named, each is an application of its own. */
  static async register(address: string | undefined, options: ClientOptions = {}) {
    const { application = `app${++lastApplication}`, version = '2.6.0', resources = [] } = options;
    const client = await WireClient.open(address);
    const identity = { version, application, group: 'group', extraData: '' };
    const resourceIds = [...resources, `${application}#group`].join();
    await client.ask({ type: 'register-tm', ...identity });
    await client.ask({ type: 'register-rm', ...identity, resourceIds });
    return client;
  }

  private constructor(socket: Socket) {
    this.socket = socket;
    this.closed = new Promise((resolve) => socket.on('close', resolve));
    const reader = new FrameReader();
    // A node that refuses a frame resets the connection.
    socket.on('error', () => undefined);
    socket.on('data', (chunk: Buffer) => {
      reader.push(chunk);
      for (let next = reader.next(); next; next = reader.next()) void this.#receive(next.frame);
    });
  }

  send(frame: Frame): void {
    this.socket.write(encodeFrame(frame));
  }

  ask<Type extends MessageType>(body: Message & { type: Type }) {
    const id = ++this.#lastId;
    this.send({ kind: 'request', id, body });
    return new Promise<Body>((resolve) => this.#waiting.set(id, resolve)) as Promise<
      Extract<Message, { type: `${Type}-result` }>
    >;
  }

  /** Waits for the frames that answer or carry an id. */
  framesWith(id: number, count = 1): Promise<Frame[]> {
    return eventually(() => {
      const found = this.frames.filter((frame) => frame.id === id);
      return found.length >= count && found;
    });
  }

  async begin(name = 'test', timeoutMs = 60_000): Promise<string> {
    return (await this.ask({ type: 'begin', name, timeoutMs })).xid;
  }

  branch(xid: string, mode: keyof typeof BranchType, resourceId: string, lockKey = '', data = '') {
    const branch = { xid, branchType: BranchType[mode], resourceId, lockKey };
    return this.ask({ type: 'branch-register', ...branch, applicationData: data });
  }

  /** As Java's, the report always claims to be AT's and names no resource. */
  reportBranch(xid: string, branchId: bigint, status: number, applicationData = '') {
    const blank = { resourceId: '', branchType: BranchType.AT };
    return this.ask({ type: 'branch-report', xid, branchId, status, applicationData, ...blank });
  }

  async lockable(xid: string, resourceId: string, lockKey: string): Promise<boolean> {
    const query = { xid, resourceId, lockKey, branchType: BranchType.AT, applicationData: '' };
    return (await this.ask({ type: 'lock-query', ...query })).lockable === 1;
  }

  /** These give a GlobalStatus. */
  async end(type: 'commit' | 'rollback' | 'status', xid: string): Promise<number> {
    return (await this.ask({ type, xid, extraData: '' })).status;
  }

  async report(xid: string, status: number): Promise<number> {
    return (await this.ask({ type: 'report', xid, extraData: '', status })).status;
  }

  reaches(xid: string, status: number): Promise<true> {
    return eventually(async () => (await this.end('status', xid)) === status);
  }

  async #receive(frame: Frame): Promise<void> {
    const { kind, id, body } = frame;
    this.frames.push(frame);
    if (kind === 'response') this.#waiting.get(id)?.(body!);
    if (body?.type !== 'branch-commit' && body?.type !== 'branch-rollback') return;
    this.calls.push(body);
    const { type, xid, branchId } = body;
    const status = await this.onCall(body);
    const result = { type: `${type}-result`, failure: undefined, xid, branchId, status } as const;
    this.send({ kind: 'response', id, body: result });
  }
}
