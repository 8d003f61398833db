const KIB = 1024;
const MIB = 1024 * KIB;

export interface RaftSettings {
  readonly heartbeatIntervalMs: number;
  /**
   * A follower campaigns after 1 to 1.5 times this much silence from its leader. A leader steps
   * down after 1.5 times this much silence from a majority.
   */
  readonly electionTimeoutMs: number;
  /** Once the leader is known to be gone, the voters campaign this far apart. */
  readonly campaignStaggerMs: number;

  /** The size of one append message. A single larger entry travels alone. */
  readonly maxAppendBytes: number;
  /** How many appends one follower may leave unanswered. */
  readonly maxInflightAppends: number;
  /** How many bytes one follower may leave unanswered. */
  readonly maxInflightBytes: number;
  /**
   * A leader takes no proposals while this much is not yet committed, applied and on its disk. A
   * follower acknowledges nothing while this much waits to be applied.
   */
  readonly maxUncommittedBytes: number;
  /** How much is applied before other work gets a turn. */
  readonly applySliceBytes: number;

  /** A snapshot is due once the log since the last one is this large, and as large as that one. */
  readonly snapshotAfterBytes: number;
  /** How much of the log stays in memory behind a snapshot, for followers that lag a little. */
  readonly logTailBytes: number;
  /** How many snapshot chunks one follower may leave unanswered. */
  readonly maxInflightChunks: number;
}

export const DEFAULT_RAFT_SETTINGS: RaftSettings = {
  heartbeatIntervalMs: 100,
  electionTimeoutMs: 1000,
  campaignStaggerMs: 50,
  maxAppendBytes: MIB,
  maxInflightAppends: 64,
  maxInflightBytes: 8 * MIB,
  maxUncommittedBytes: 16 * MIB,
  applySliceBytes: 256 * KIB,
  snapshotAfterBytes: 16 * MIB,
  logTailBytes: 8 * MIB,
  maxInflightChunks: 4,
};

/** Fills in the defaults, and throws a RangeError for values that cannot work. */
export function resolveRaftSettings(overrides: Partial<RaftSettings> = {}): RaftSettings {
  const settings = { ...DEFAULT_RAFT_SETTINGS };
  for (const name of Object.keys(settings) as (keyof RaftSettings)[]) {
    const value = overrides[name] ?? settings[name];
    if (!Number.isSafeInteger(value) || value < 1) {
      throw new RangeError(
        `The Raft setting ${name} must be a whole number above 0, not ${value}.`,
      );
    }
    settings[name] = value;
  }
  if (settings.electionTimeoutMs < 3 * settings.heartbeatIntervalMs) {
    throw new RangeError(
      `The Raft setting electionTimeoutMs (${settings.electionTimeoutMs}) must be at least three ` +
        `times heartbeatIntervalMs (${settings.heartbeatIntervalMs}), or one late heartbeat ` +
        'would start an election.',
    );
  }
  return settings;
}
