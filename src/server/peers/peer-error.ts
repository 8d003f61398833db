type PeerErrorKind =
  /** This node lost its data and came back under its old id. */
  | 'wiped'
  /** This node is no longer a member. */
  | 'removed'
  /** A node is not who, or not what, the configuration or the operator says. */
  | 'mismatch'
  | 'unreachable'
  /** The node was stopped before it had a cluster. */
  | 'closed';

/** A node cannot take its place in a cluster. The message gives the cause and the cure. */
export class PeerError extends Error {
  override readonly name = 'PeerError';
  readonly kind: PeerErrorKind;

  constructor(kind: PeerErrorKind, message: string) {
    super(message);
    this.kind = kind;
  }
}
