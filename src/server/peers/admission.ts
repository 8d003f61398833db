import { setTimeout as sleep } from 'node:timers/promises';
import { Metadata, type ServiceError, status } from '@grpc/grpc-js';
import { connectionFault, isDenial } from '../../protocol/credentials.js';
import type { Member } from '../../raft/ports.js';
import type { DataFolder } from '../../storage/data-folder.js';
import type { Log } from '../node/ports.js';
import type { Dial } from './connection.js';
import { type Answer, attributesOf, disagreement, type Founder, judge } from './founding.js';
import { listedPeer, versionMismatch } from './handshake.js';
import { decodeMembers, encodeMembers } from './message-codec.js';
import { PeerError } from './peer-error.js';
import {
  type Identity,
  type IntroduceRequest,
  PEER_PROTOCOL_VERSION,
  type PeerServiceClient,
} from './wire.js';

const CALL_TIMEOUT_MS = 3000;
const POLL_INTERVAL_MS = 100;
/** Founders that start together need not report that they wait for each other. */
const QUIET_WAIT_MS = 2000;

interface AdmissionOptions {
  readonly folder: DataFolder;
  readonly self: Founder & Pick<Identity, 'address' | 'httpAddress' | 'seataAddress'>;
  readonly founders: readonly Founder[];
  readonly dial: Dial;
  readonly log: Log;
  /** Undefined until the node takes part in Raft. */
  readonly view: () => { members: readonly Member[]; commitIndex: number } | undefined;
}

/** How a data folder comes to belong to a cluster: by founding it, or by the leader's invitation. */
export class Admission {
  readonly #options: AdmissionOptions;
  /** Aborted, with the reason, when the node is to give up. */
  readonly #abandoned = new AbortController();
  /** The one write that ties the folder to a cluster. */
  #entering: Promise<void> | undefined;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  /** Resolves to the id of the folder's cluster, as soon as it has one. */
  async establish(): Promise<string> {
    const { folder, founders, log } = this.#options;
    if (folder.clusterId === undefined && founders.length === 0 && folder.restoredFrom !== '') {
      throw new PeerError(
        'mismatch',
        `${folder.path} was restored to found a new cluster, but the configuration lists no founders.`,
      );
    }
    const quietUntilMs = performance.now() + (founders.length > 0 ? QUIET_WAIT_MS : 0);
    while (folder.clusterId === undefined) {
      const waitingFor = await this.#tryToFound();
      if (waitingFor !== undefined && !this.#entering) {
        if (performance.now() >= quietUntilMs) log.info({}, waitingFor);
        await sleep(POLL_INTERVAL_MS);
      }
      await this.#entering;
    }
    return folder.clusterId;
  }

  abandon(reason: PeerError): void {
    this.#abandoned.abort(reason);
  }

  /**
   * A founder is told of this node's cluster too, and so has no answer until the membership is
   * loaded. A leader, which names no caller, always has one.
   */
  identityFor(caller: Identity | undefined): Identity | undefined {
    const { folder, view } = this.#options;
    const identity = this.#ownIdentity();
    if (!caller || folder.clusterId === undefined) return identity;
    const known = view();
    if (!known) return undefined;
    const cluster = {
      id: folder.clusterId,
      founders: encodeMembers(folder.founders),
      members: encodeMembers(known.members),
      commitIndex: known.commitIndex,
    };
    return { ...identity, cluster };
  }

  /** A founder that we disagree with stops at once, so its call may be our only news of it. */
  hearFrom(caller: Identity): void {
    const { folder, founders } = this.#options;
    if (folder.clusterId !== undefined || this.#entering) return;
    if (!founders.some(({ id }) => id === caller.nodeId)) return;
    const conflict = disagreement(this.#ownIdentity(), caller);
    if (conflict !== undefined) this.abandon(new PeerError('mismatch', conflict));
  }

  /** The new node's end of `introduce`. */
  async acceptIntroduction(request: IntroduceRequest): Promise<Identity> {
    const { folder, self } = this.#options;
    this.#abandoned.signal.throwIfAborted();
    if (request.instanceId !== folder.instanceId || !/^[0-9a-f]{16}$/.test(request.clusterId)) {
      throw new PeerError('mismatch', `The introduction is not for node ${self.id}. Try again.`);
    }
    if (folder.clusterId === undefined && folder.restoredFrom === '') {
      this.#entering ??= folder.join(request.clusterId, decodeMembers(request.founders));
      await this.#entering;
    }
    if (folder.clusterId === request.clusterId) return this.#ownIdentity();
    const holds = folder.clusterId === undefined ? 'restored data' : `cluster ${folder.clusterId}`;
    throw new PeerError(
      'mismatch',
      `The data folder of node ${self.id} already holds ${holds}. ` +
        'Start the node on an empty folder, with no founders in its configuration.',
    );
  }

  /** The leader's end: ties the node to this cluster, and gives the attributes to add it with. */
  async introduce({ id, peerAddress }: Founder): Promise<Member['attributes']> {
    const { folder, self, view } = this.#options;
    const identity = await this.#identify(peerAddress, undefined);
    if (identity.protocolVersion !== PEER_PROTOCOL_VERSION) {
      throw new PeerError('mismatch', versionMismatch(id, identity.protocolVersion, self.id));
    }
    if (identity.nodeId !== id) {
      throw new PeerError(
        'mismatch',
        `The node at ${peerAddress} is ${identity.nodeId}, not ${id}. Check the id and the address.`,
      );
    }
    const { instanceId } = identity;
    if ((listedPeer(view()?.members ?? [], id)?.instanceId ?? instanceId) !== instanceId) {
      throw new PeerError(
        'mismatch',
        `${id} is already a member, with another data folder. Run \`quorate member remove ${id}\` first.`,
      );
    }
    const clusterId = folder.clusterId ?? '';
    const request = { instanceId, clusterId, founders: encodeMembers(folder.founders) };
    await this.#call(peerAddress, (client, options, done) =>
      client.introduce(request, new Metadata(), options, done),
    );
    return attributesOf(identity, peerAddress);
  }

  /** Returns what the node is waiting for, if it has to wait. */
  async #tryToFound(): Promise<string | undefined> {
    const { folder, founders, self } = this.#options;
    const own = this.#ownIdentity();
    const answers = await Promise.all(
      founders.map(async (founder): Promise<Answer> => {
        if (founder.id === self.id) return { founder, identity: own };
        const identity = await this.#identify(founder.peerAddress, own).catch(() => undefined);
        return { founder, identity };
      }),
    );
    if (this.#entering) return undefined;
    this.#abandoned.signal.throwIfAborted();
    if (founders.length === 0) {
      return `Waiting to be added to a cluster: run \`quorate member add\` for node ${self.id} at ${self.peerAddress}.`;
    }
    const verdict = judge(own, answers);
    if (verdict.kind === 'refuse') throw verdict.error;
    if (verdict.kind === 'wait') return verdict.reason;
    this.#entering = folder.found(verdict.clusterId, verdict.founders);
    return undefined;
  }

  #ownIdentity(): Identity {
    const { folder, founders, self } = this.#options;
    return {
      protocolVersion: PEER_PROTOCOL_VERSION,
      nodeId: self.id,
      instanceId: folder.instanceId,
      address: self.address,
      httpAddress: self.httpAddress,
      seataAddress: self.seataAddress,
      configuredFounders: founders.map(({ id, peerAddress }) => ({
        id,
        peerAddress,
        instanceId: '',
      })),
      restoredFrom: folder.restoredFrom,
    };
  }

  #identify(peerAddress: string, caller: Identity | undefined): Promise<Identity> {
    return this.#call(peerAddress, (client, options, done) =>
      client.identify({ caller }, new Metadata(), options, done),
    );
  }

  #call(
    peerAddress: string,
    start: (
      client: PeerServiceClient,
      options: { deadline: number },
      done: (error: ServiceError | null, identity: Identity) => void,
    ) => void,
  ): Promise<Identity> {
    return new Promise((resolve, reject) => {
      const client = this.#options.dial(peerAddress);
      start(client, { deadline: Date.now() + CALL_TIMEOUT_MS }, (error, identity) => {
        client.close();
        if (!error) resolve(identity);
        else reject(explainCall(peerAddress, error));
      });
    });
  }
}

function explainCall(peerAddress: string, { code, details }: ServiceError): PeerError {
  if (code === status.FAILED_PRECONDITION) return new PeerError('mismatch', details);
  if (isDenial(code)) {
    const cure =
      'Check that this is its peer port, and that the nodes have the same peerTokenFile.';
    return new PeerError('mismatch', `${peerAddress} refuses this node. ${details} ${cure}`);
  }
  return new PeerError(
    'unreachable',
    code === status.UNIMPLEMENTED
      ? `${peerAddress} is not a node's peer port. Give the peer address, not the client address.`
      : `No node answers at ${peerAddress} (${connectionFault(details)}). Start it first, and check its peer address.`,
  );
}
