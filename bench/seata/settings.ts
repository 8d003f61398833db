/** How the JVMs of a comparison are run. docs/performance.md gives the reasons. */
import type { Properties } from './java.js';

export const SERVER_JVM = ['-Xms2g', '-Xmx2g', '-Xss640k', '-XX:+UseParallelGC'];

/** The rest is as Seata ships it. */
export const SERVER_SETTINGS: Properties = {
  'logging.level.root': 'error',
  // Branch registrations and AT's phase two both wait for Raft on this pool. As shipped it has a
  // thread fewer than the machine has cores, and fails requests once 256 more are waiting.
  'java.util.concurrent.ForkJoinPool.common.parallelism': 32,
  'java.util.concurrent.ForkJoinPool.common.maximumSpares': 4096,
  'seata.server.recovery.async-committing-retry-period': 100,
  'seata.transport.enable-tc-server-batch-send-response': true,
};

export const CLIENT_JVM = ['-Xms1g', '-Xmx1g', '-XX:+UseParallelGC'];

/** What one kind of comparison adds to those. */
export interface Variant {
  readonly server: Properties;
  /** The same for both clusters. */
  readonly client: Properties;
  readonly warmUpCallers: number;
}

export const THROUGHPUT: Variant = {
  // With the usual second, a busy machine can cost the leader its term.
  server: { 'seata.server.raft.election-timeout-ms': 5000 },
  client: {},
  warmUpCallers: 256,
};

export const FAILOVER: Variant = {
  server: {},
  // Only so that a round ends sooner: a request that was sent to the dead node waits this long.
  client: { 'transport.rpcTmRequestTimeout': 2000, 'transport.rpcRmRequestTimeout': 2000 },
  warmUpCallers: 8,
};

/** Seata's default pause between attempts at a lock, and a long one that spares its server. */
export const LOCK_RETRIES_MS = [10, 100];
