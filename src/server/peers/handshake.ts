/** The check that every peer stream passes before any of its messages is read. */
import { Metadata, status, type StatusObject } from '@grpc/grpc-js';
import type { Member } from '../../raft/ports.js';
import { Hello, type Peer, PEER_PROTOCOL_VERSION } from './wire.js';

const HELLO_HEADER = 'quorate-hello-bin';
const REPLACED_TRAILER = 'quorate-replaced';
const MAX_HELLO_BYTES = 2048;

export type Greeting = Hello & { readonly caller: Peer; readonly callee: Peer };

/** What a node knows of itself when it is greeted. */
interface Standpoint {
  readonly id: string;
  readonly instanceId: string;
  readonly clusterId: string | undefined;
  readonly members: readonly Member[];
  readonly commitIndex: number;
}

export interface Refusal {
  /** Reads the same at both ends. */
  readonly reason: string;
  /** Another instance is the member with the caller's id. */
  readonly replaced?: boolean;
}

export function peerOf({ id, attributes }: Member): Peer {
  return { id, instanceId: attributes.instanceId ?? '', peerAddress: attributes.peerAddress ?? '' };
}

export function listedPeer(members: readonly Member[], id: string): Peer | undefined {
  const member = members.find((candidate) => candidate.id === id);
  return member && peerOf(member);
}

export function writeGreeting(greeting: Greeting): Metadata {
  const headers = new Metadata();
  headers.set(HELLO_HEADER, Buffer.from(Hello.encode(greeting).finish()));
  return headers;
}

export function readGreeting(headers: Metadata): Greeting | undefined {
  const [bytes] = headers.get(HELLO_HEADER);
  if (!Buffer.isBuffer(bytes) || bytes.length > MAX_HELLO_BYTES) return undefined;
  try {
    const { caller, callee, ...hello } = Hello.decode(bytes);
    return caller && callee && { ...hello, caller, callee };
  } catch {
    return undefined;
  }
}

export function checkGreeting(greeting: Greeting, self: Standpoint): Refusal | undefined {
  const { caller, callee, clusterId, protocolVersion } = greeting;
  if (protocolVersion !== PEER_PROTOCOL_VERSION) {
    return { reason: versionMismatch(caller.id, protocolVersion, self.id) };
  }
  if (self.clusterId !== undefined && clusterId !== self.clusterId) {
    return {
      reason:
        `Node ${caller.id} is of cluster ${clusterId}, but node ${self.id} at ${callee.peerAddress} ` +
        `is of cluster ${self.clusterId}. Check their peer addresses and data folders.`,
    };
  }
  if (callee.id !== self.id || caller.id === self.id) {
    return {
      reason:
        `Node ${caller.id} looks for node ${callee.id} at ${callee.peerAddress}, but node ` +
        `${self.id} is there. Check the peer addresses.`,
    };
  }
  if (callee.instanceId !== self.instanceId) return { reason: wipedNode(self.id) };

  // A caller that we do not list is welcome, and so is one that we may list in an outdated way:
  // it could be the leader that a lagging node needs in order to catch up.
  const listed = listedPeer(self.members, caller.id);
  if (!listed || listed.instanceId === caller.instanceId) return undefined;
  if (greeting.commitIndex > self.commitIndex) return undefined;
  return {
    reason: `The cluster's member ${caller.id} has another data folder than the node that calls itself so.`,
    replaced: true,
  };
}

export function versionMismatch(otherId: string, otherVersion: number, ownId: string): string {
  return (
    `Node ${otherId} speaks peer protocol ${otherVersion} and node ${ownId} speaks ` +
    `${PEER_PROTOCOL_VERSION}. Run the same version of Quorate on both.`
  );
}

export function wipedNode(id: string): string {
  return (
    `Node ${id} does not have the data folder that the cluster knows it by, so it may have ` +
    'forgotten its votes and its log. If the folder is only misplaced, start the node on it. ' +
    `If it is lost, run \`quorate member remove ${id}\`, start the node, and run \`quorate member add\`.`
  );
}

export function refusalStatus({ reason, replaced }: Refusal): StatusObject {
  const metadata = new Metadata();
  if (replaced) metadata.set(REPLACED_TRAILER, 'true');
  return { code: status.FAILED_PRECONDITION, details: reason, metadata };
}

/** Undefined if the stream ended for any other reason. */
export function refusalIn({ code, details, metadata }: StatusObject): Refusal | undefined {
  if (code !== status.FAILED_PRECONDITION) return undefined;
  return { reason: details, replaced: metadata.get(REPLACED_TRAILER).length > 0 };
}
