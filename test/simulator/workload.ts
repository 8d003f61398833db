import assert from 'node:assert/strict';
import { ErrorCode, PhaseOneResult, RollbackReason } from '../../src/protocol/wire.js';
import { branchData } from './auditor.js';
import type { Operation, Result } from './client.js';
import type { CoordinatorCluster } from './coordinator-cluster.js';
import type { Profile } from './profile.js';
import type { Sagas } from './sagas.js';
import { RESOURCES, type Services, registration } from './services.js';

const BULKY_BYTES = 140_000;
const READ_EVERY_MS = 70;
const OPERATOR_EVERY_MS = 250;

/** A story yields a request, to be resumed with its answer, or a number of milliseconds to sleep. */
type Story<Outcome = void> = Generator<Operation | number, Outcome, Result>;

const REPORTS = [
  ...Array<PhaseOneResult>(6).fill(PhaseOneResult.PREPARED),
  PhaseOneResult.FAILED,
  PhaseOneResult.WITHDRAWN,
];

const NOTABLE_FAILURES: Partial<Record<ErrorCode, string>> = {
  [ErrorCode.LOCK_CONFLICT]: 'lock conflict',
  [ErrorCode.DEADLOCK]: 'deadlock',
};

const ENDINGS: Partial<Record<RollbackReason, string>> = {
  [RollbackReason.UNSPECIFIED]: 'committed',
  [RollbackReason.REQUESTED]: 'rolled back on request',
  [RollbackReason.TIMEOUT]: 'timed out',
  [RollbackReason.PHASE_ONE_FAILED]: 'phase one failed',
  [RollbackReason.OPERATOR]: 'rolled back by an operator',
};

/** TMs that run random transactions, sagas, a reader, and an operator. Each request takes any client. */
export class Workload {
  readonly #cluster: CoordinatorCluster;
  readonly #services: Services;
  readonly #profile: Profile;
  readonly #sagas: Sagas;
  readonly #xids: string[] = [];
  #beginning = true;
  #storyCount = 0;
  #lastKey = 0;

  constructor(cluster: CoordinatorCluster, services: Services, sagas: Sagas, profile: Profile) {
    this.#cluster = cluster;
    this.#services = services;
    this.#sagas = sagas;
    this.#profile = profile;
    services.handlerFailureOdds = profile.handlerFailureOdds;
    for (let count = 0; count < profile.tmCount; count++) this.#tell(this.#tm());
    this.#tell(this.#reader());
    this.#operate();
  }

  /** Whether every request has been answered, and no more will come. */
  get idle(): boolean {
    return this.#storyCount === 0 && this.#sagas.idle;
  }

  /** Begins no more transactions, and lets handlers succeed from now on. */
  windDown(): void {
    this.#beginning = false;
    this.#services.handlerFailureOdds = 0;
    this.#sagas.windDown();
  }

  /** Asks for every transaction's outcome once more, now that all should be finished. */
  askOutcomes(): void {
    for (const xid of this.#xids) this.#tell(this.#outcome(xid));
    this.#sagas.askOutcomes();
  }

  #tell(story: Story<unknown>): void {
    const { clock, random } = this.#cluster;
    const resume = (result?: Result): void => {
      if (result?.$case === 'failure') {
        const failure = NOTABLE_FAILURES[result.value.code];
        if (failure) this.#cluster.count(failure);
      }
      const step = story.next(result!);
      if (step.done) this.#storyCount--;
      else if (typeof step.value === 'number') clock.after(step.value, resume);
      else this.#services.ask(random.pick(this.#services.clients), step.value, resume);
    };
    this.#storyCount++;
    resume();
  }

  *#tm(): Story {
    while (this.#beginning) {
      yield* this.#transaction();
      yield this.#cluster.random.between(0, 250);
    }
  }

  *#transaction(): Story {
    const { random } = this.#cluster;
    const timeoutMs = random.pick([60, 400, 1500, 1500, 1500]);
    const requestKey = random.chance(0.9) ? `t${++this.#lastKey}` : '';
    const begun = yield { $case: 'begin', value: { name: 'purchase', timeoutMs, requestKey } };
    assert.ok(begun.$case === 'begin');
    const { xid } = begun.value;
    this.#xids.push(xid);

    let allGranted = true;
    for (let left = random.between(0, 3); left > 0 && allGranted; left--) {
      if (random.chance(0.1)) this.#tell(this.#branch(xid, { awaited: false }));
      else allGranted = yield* this.#branch(xid, { awaited: true });
    }
    if (random.chance(0.05)) return;
    // Now and then a commit races its own timeout, or somebody else's rollback.
    if (timeoutMs < 100) yield random.between(0, timeoutMs);
    if (random.chance(0.05))
      this.#tell(this.#once({ $case: 'rollback', value: { xid, waitMs: 0 } }));
    const $case = allGranted && random.chance(0.85) ? 'commit' : 'rollback';
    yield { $case, value: { xid, waitMs: random.pick([0, 0, 200]) } };
  }

  *#branch(xid: string, { awaited }: { awaited: boolean }): Story<boolean> {
    const { random } = this.#cluster;
    const requestKey = `b${++this.#lastKey}`;
    const mustReport = random.chance(0.3);
    const registered = yield {
      $case: 'register',
      value: {
        ...registration(xid, requestKey, this.#someKeys()),
        resource: random.pick(RESOURCES),
        data: branchData(requestKey, random.chance(this.#profile.bulkyOdds) ? BULKY_BYTES : 0),
        lockWaitMs: random.pick([0, 50, 280, 280]),
        waitThroughRollback: random.chance(0.5),
        releaseLocksOnCommit: random.chance(0.5),
        mustReport,
      },
    };
    if (registered.$case !== 'register') return false;
    const { branchId } = registered.value;
    if (random.chance(0.1)) {
      const data = branchData(requestKey, 10);
      yield { $case: 'report', value: { xid, branchId, result: PhaseOneResult.PENDING, data } };
    }
    const report: Operation = {
      $case: 'report',
      value: { xid, branchId, result: random.pick(REPORTS) },
    };
    if (!mustReport) {
      if (awaited && random.chance(0.1)) yield report;
    } else if (random.chance(0.9)) {
      // It may come after the commit, which then has to wait for it.
      this.#tell(this.#once(report, random.between(0, 60)));
    }
    return true;
  }

  *#reader(): Story {
    const { random } = this.#cluster;
    while (this.#beginning) {
      yield random.between(0, 2 * READ_EVERY_MS);
      const xid = this.#xids.at(-random.between(1, Math.min(4, this.#xids.length)));
      if (xid === undefined || this.#storyCount > 30) continue;
      if (random.chance(0.6)) {
        this.#tell(
          this.#once({ $case: 'status', value: { xid, waitMs: random.pick([0, 0, 100]) } }),
        );
      } else {
        const value = {
          xid: random.pick(['', '', xid]),
          locks: [{ scope: 'table', keys: this.#someKeys() }],
          lockWaitMs: random.pick([0, 100]),
          waitThroughRollback: false,
        };
        this.#tell(this.#once({ $case: 'checkLocks', value }));
      }
    }
  }

  *#outcome(xid: string): Story {
    const told = yield { $case: 'status', value: { xid, waitMs: 0 } };
    assert.ok(told.$case === 'transaction');
    this.#cluster.count(ENDINGS[told.value.rollbackReason]!);
  }

  *#once(operation: Operation, delayMs = 0): Story {
    yield delayMs;
    yield operation;
  }

  /** Retries whatever needs attention, and now and then rolls a transaction back. */
  #operate(): void {
    const cluster = this.#cluster;
    cluster.clock.after(OPERATOR_EVERY_MS, () => this.#operate());
    const node = cluster.leader();
    if (!node) return;
    for (const transactionId of node.coordinator.transactions.keys()) {
      if (node.coordinator.standing(transactionId).status === 'needs-attention') {
        cluster.count('operator retry');
        node.leader?.proposals.submit({ kind: 'operate', transactionId, action: 'retry' });
      } else if (this.#beginning && cluster.random.chance(0.02)) {
        node.leader?.proposals.submit({ kind: 'operate', transactionId, action: 'rollback' });
      }
    }
  }

  #someKeys(): string[] {
    const { random } = this.#cluster;
    const key = (): string => `k${random.between(1, this.#profile.keyCount)}`;
    return Array.from({ length: random.between(1, 2) }, key);
  }
}
