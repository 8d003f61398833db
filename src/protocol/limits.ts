const KIB = 1024;
const MIB = 1024 * KIB;

/** Bounds that clients and nodes agree on. Text is measured in UTF-16 code units. */
export const limits = {
  /** One gRPC message. */
  messageBytes: 64 * MIB,
  /** A sender starts a new batch once it has about this much. */
  batchBytes: 1 * MIB,
  /** Transaction names, resource names, lock scopes, request keys and client ids. */
  nameLength: 512,
  xidLength: 128,
  lockKeyLength: 16 * KIB,
  keysPerBranch: 1_000_000,
  /** All of one branch's keys together. */
  keyLengthPerBranch: 16 * MIB,
  branchDataBytes: 1 * MIB,
  /** The names of sagas, and in the SDK those of their steps. */
  sagaNameLength: 256,
  /** One request's entries have at most `branchDataBytes` of data together. */
  sagaEntriesPerRequest: 256,
  /** Longer errors and evidence from phase two are cut to these lengths. */
  errorLength: 2 * KIB,
  evidenceLength: 256 * KIB,
  resourcesPerSession: 10_000,
  /** Unanswered requests on one session. Commit and rollback may go to twice these. */
  requestsPerSession: 32_768,
  requestBytesPerSession: 64 * MIB,
  /** Each side of a session sends something at least this often. */
  heartbeatMs: 250,
} as const;

export const DEFAULT_TIMEOUT_MS = 60_000;
