import type { ClientBatch, ServerBatch } from '../../protocol/wire.js';
import type { NodeId, Runtime } from '../../raft/ports.js';

/**
 * One direction of a session: ordered and reliable until it closes. Once either direction is
 * closed both are, and sending does nothing. Closing twice is harmless.
 */
export interface Channel<Batch> {
  send(batch: Batch): void;
  close(): void;
}

/** Opens a session: takes the way back to the client, and returns the way to the server. */
export type OpenSession = (client: Channel<ServerBatch>) => Channel<ClientBatch>;

export interface Forwarder {
  /**
   * Opens a session that ends in `acceptForwarded` on another node. If that node cannot be reached
   * or the connection breaks, `client` is closed: later, never inside this call.
   */
  open(leaderId: NodeId, client: Channel<ServerBatch>): Channel<ClientBatch>;
}

export interface NodeRuntime extends Runtime {
  /** Milliseconds since 1970. It may jump, and differ between nodes. */
  wallClockMs(): number;
}

/** The part of a pino logger that a node uses. */
export interface Log {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
}
