import type { Coordinator } from '../../coordinator/coordinator.js';
import type { LeaderSession } from './leader-session.js';
import type { LockQueue } from './lock-queue.js';
import type { PhaseTwo } from './phase-two.js';
import type { Proposals } from './proposals.js';
import type { NodeSettings } from './settings.js';
import type { Watchers } from './watchers.js';

/** The parts of a leader that requests are served with. */
export interface Duties {
  readonly coordinator: Coordinator;
  readonly settings: NodeSettings;
  readonly proposals: Proposals;
  readonly lockQueue: LockQueue;
  readonly phaseTwo: PhaseTwo;
  readonly watchers: Watchers;
  /** The time that goes into the log. */
  nowMs(): number;
  /**
   * Runs `answer` once this node is known to have led, with a current state, after the request
   * came. Whatever is answered from the state, and not from the request's own command, needs it.
   */
  afterReadBarrier(session: LeaderSession, answer: () => void): void;
}
