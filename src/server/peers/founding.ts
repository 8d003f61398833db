/** What a node with a new data folder concludes from the other founders' answers. It is pure. */
import { createHash } from 'node:crypto';
import type { Member } from '../../raft/ports.js';
import { listedPeer, versionMismatch, wipedNode } from './handshake.js';
import { decodeMembers } from './message-codec.js';
import { PeerError } from './peer-error.js';
import { type ClusterFacts, type Identity, PEER_PROTOCOL_VERSION } from './wire.js';

export interface Founder {
  readonly id: string;
  readonly peerAddress: string;
}

export interface Answer {
  readonly founder: Founder;
  /** Undefined if nobody answered at the founder's address. */
  readonly identity: Identity | undefined;
}

export type Verdict =
  | { readonly kind: 'found'; readonly clusterId: string; readonly founders: readonly Member[] }
  | { readonly kind: 'wait'; readonly reason: string }
  | { readonly kind: 'refuse'; readonly error: PeerError };

const byId = (a: { id: string }, b: { id: string }): number => (a.id < b.id ? -1 : 1);

const mismatch = (message: string): Verdict => ({
  kind: 'refuse',
  error: new PeerError('mismatch', message),
});

export function attributesOf(identity: Identity, peerAddress: string): Member['attributes'] {
  const { address, instanceId, httpAddress, seataAddress } = identity;
  return {
    address,
    peerAddress,
    instanceId,
    ...(httpAddress && { httpAddress }),
    ...(seataAddress && { seataAddress }),
  };
}

/** `answers` has one for each configured founder, this node included. */
export function judge(self: Identity, answers: readonly Answer[]): Verdict {
  const running = answers
    .flatMap(({ identity }) => (identity?.cluster ? [{ identity, cluster: identity.cluster }] : []))
    .sort((a, b) => b.cluster.commitIndex - a.cluster.commitIndex);
  for (const { cluster } of running) {
    const founders = decodeMembers(cluster.founders);
    if (listedPeer(founders, self.nodeId)?.instanceId === self.instanceId) {
      return { kind: 'found', clusterId: cluster.id, founders };
    }
  }
  if (running[0]) return judgeOutsider(self, running[0].identity.nodeId, running[0].cluster);

  const founders: Member[] = [];
  const silent: Founder[] = [];
  for (const { founder, identity } of answers) {
    if (!identity) {
      silent.push(founder);
      continue;
    }
    const conflict =
      identity.nodeId === founder.id
        ? disagreement(self, identity)
        : `The founder ${founder.id} should be at ${founder.peerAddress}, but node ` +
          `${identity.nodeId} answers there. Correct the list of founders.`;
    if (conflict !== undefined) return mismatch(conflict);
    const attributes = attributesOf(identity, founder.peerAddress);
    founders.push({ id: founder.id, role: 'voter', attributes });
  }
  // A majority would not do: the silent one may hold a cluster that the others have forgotten.
  if (silent.length > 0) {
    return { kind: 'wait', reason: `Waiting for the other founders to start: ${list(silent)}.` };
  }
  founders.sort(byId);
  return { kind: 'found', clusterId: deriveClusterId(founders), founders };
}

/** A cluster exists, and this instance is not among its founders. */
function judgeOutsider(self: Identity, witnessId: string, cluster: ClusterFacts): Verdict {
  if (self.restoredFrom !== '') {
    return mismatch(
      `This node was restored to found a new cluster, but node ${witnessId} already runs cluster ` +
        `${cluster.id}. Stop the old nodes and restore every founder into an empty folder. To ` +
        'replace one node of a working cluster, use an empty folder and `quorate member add`.',
    );
  }
  if (cluster.members.some(({ id }) => id === self.nodeId)) {
    return { kind: 'refuse', error: new PeerError('wiped', wipedNode(self.nodeId)) };
  }
  return {
    kind: 'wait',
    reason:
      `Node ${witnessId} already runs cluster ${cluster.id}, of which this node is no member. ` +
      'Waiting for `quorate member add`.',
  };
}

/** Why two nodes that have no cluster yet cannot found one together, if they cannot. */
export function disagreement(self: Identity, other: Identity): string | undefined {
  if (other.protocolVersion !== PEER_PROTOCOL_VERSION) {
    return versionMismatch(other.nodeId, other.protocolVersion, self.nodeId);
  }
  const [ours, theirs] = [list(self.configuredFounders), list(other.configuredFounders)];
  if (ours !== theirs) {
    return (
      `The founders disagree: node ${self.nodeId} lists ${ours}, and node ${other.nodeId} lists ` +
      `${theirs}. Give every founder the same list.`
    );
  }
  if (self.restoredFrom !== other.restoredFrom) {
    return (
      `The founders start from different data: ${origin(self)}, and ${origin(other)}. ` +
      'Empty their data folders and restore every founder from the same source.'
    );
  }
  return undefined;
}

function list(founders: readonly Founder[]): string {
  const names = founders.toSorted(byId).map(({ id, peerAddress }) => `${id}=${peerAddress}`);
  return names.join(', ') || 'none';
}

function origin({ nodeId, restoredFrom }: Identity): string {
  return restoredFrom === ''
    ? `node ${nodeId} was not restored`
    : `node ${nodeId} was restored from state ${restoredFrom}`;
}

/** All founders get the same id with no vote, and no other set of folders ever gets it. */
function deriveClusterId(founders: readonly Member[]): string {
  const instances = founders.map(({ id, attributes }) => [id, attributes.instanceId]);
  return createHash('sha256').update(JSON.stringify(instances)).digest('hex').slice(0, 16);
}
