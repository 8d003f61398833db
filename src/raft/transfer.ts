import type { Applier } from './applier.js';
import type { Context } from './context.js';
import type { Leadership } from './leadership.js';
import type { NodeId } from './ports.js';
import { voterIds } from './quorum.js';
import { type TransferResult, refusal } from './results.js';

interface Attempt {
  readonly leadership: Leadership;
  /** Undefined if any voter will do. */
  readonly wantedId: NodeId | undefined;
  /** A target must answer this heartbeat round, which shows that it is alive now. */
  readonly round: number;
  readonly deadlineMs: number;
  readonly waiters: ((result: TransferResult) => void)[];
  order?: { readonly targetId: NodeId; readonly sentAtMs: number };
}

/** Hands leadership to another voter. It outlives the term, since it reports who took over. */
export class Transfer {
  readonly #context: Context;
  readonly #applier: Applier;
  #attempt: Attempt | undefined;

  constructor(context: Context, applier: Applier) {
    this.#context = context;
    this.#applier = applier;
  }

  get active(): boolean {
    return this.#attempt !== undefined;
  }

  /** Starts or joins a transfer and later calls `done`, or returns the result at once. */
  start(
    leadership: Leadership,
    wantedId: NodeId | undefined,
    done: (result: TransferResult) => void,
  ): TransferResult | undefined {
    const { id, scheduler, settings } = this.#context;
    if (this.#attempt) {
      if (wantedId !== undefined && wantedId !== this.#attempt.wantedId) {
        return refusal('busy', 'Another leader transfer is under way. Try again.');
      }
      this.#attempt.waiters.push(done);
      return undefined;
    }
    if (wantedId === id) return { kind: 'done', leaderId: id };
    if (this.#targets(wantedId).length === 0) {
      return refusal(
        'bad-target',
        wantedId === undefined
          ? 'There is no other voter to take over.'
          : `${wantedId} is not a voter, so it cannot lead.`,
      );
    }
    this.#attempt = {
      leadership,
      wantedId,
      round: leadership.requestRound(),
      deadlineMs: scheduler.nowMs + settings.electionTimeoutMs,
      waiters: [done],
    };
    return undefined;
  }

  advance(leaderId: NodeId | undefined): void {
    const attempt = this.#attempt;
    if (!attempt) return;
    const result = this.#resultOf(attempt, leaderId);
    if (!result) {
      this.#orderCampaign(attempt);
      return;
    }
    this.#attempt = undefined;
    for (const done of attempt.waiters) done(result);
  }

  #resultOf(attempt: Attempt, leaderId: NodeId | undefined): TransferResult | undefined {
    const { id, scheduler } = this.#context;
    const { wantedId } = attempt;
    if (leaderId !== undefined && leaderId !== id) {
      if (wantedId === undefined || wantedId === leaderId) return { kind: 'done', leaderId };
      return refusal('leadership-lost', `${leaderId} became the leader instead of ${wantedId}.`);
    }
    if (scheduler.nowMs < attempt.deadlineMs) return undefined;
    const subject = wantedId === undefined ? 'No other voter took' : `${wantedId} did not take`;
    return refusal('timed-out', `${subject} over in time. Check that it is up and caught up.`);
  }

  #orderCampaign(attempt: Attempt): void {
    const { log, scheduler, send, settings } = this.#context;
    const { leadership, order } = attempt;
    // Waiting for the last entry to be applied lets every proposal in flight get its answer here.
    if (this.#applier.appliedIndex < log.lastIndex) return;
    if (order && scheduler.nowMs - order.sentAtMs < settings.heartbeatIntervalMs) return;

    // The order is repeated to the same node only: two candidates would split the vote.
    const targetId = this.#targets(order?.targetId ?? attempt.wantedId).find((id) => {
      const follower = leadership.followers.get(id);
      return follower?.matchIndex === log.lastIndex && follower.round >= attempt.round;
    });
    if (targetId === undefined) return;
    attempt.order = { targetId, sentAtMs: scheduler.nowMs };
    send(targetId, { kind: 'campaign-now' });
  }

  #targets(wantedId: NodeId | undefined): NodeId[] {
    return voterIds(this.#context.log.members).filter(
      (id) => id !== this.#context.id && id === (wantedId ?? id),
    );
  }
}
