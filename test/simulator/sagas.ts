import assert from 'node:assert/strict';
import { SAGA_RESOURCE_PREFIX } from '../../src/protocol/saga.js';
import {
  ErrorCode,
  SagaConclusion,
  SagaEntryKind,
  type ClaimSagaResponse,
} from '../../src/protocol/wire.js';
import { Client, type Operation, type Result } from './client.js';
import type { CoordinatorCluster } from './coordinator-cluster.js';
import type { Profile } from './profile.js';
import { SagaAuditor } from './saga-auditor.js';

const NAME = 'trip';
const STEPS = ['a', 'b', 'c'];

type Story<Outcome = void> = Generator<Operation | number, Outcome, Result>;

/** One runner's hold on one saga, as far as it knows. */
interface Turn extends ClaimSagaResponse {
  readonly xid: string;
  held: boolean;
}

/** Callers that start sagas, and runners that die, freeze, fail and give up in the middle of them. */
export class Sagas {
  readonly clients: readonly Client[];
  readonly #cluster: CoordinatorCluster;
  readonly #auditor = new SagaAuditor();
  #mishapOdds: number;
  #starting = true;
  #storyCount = 0;
  #lastKey = 0;

  constructor(cluster: CoordinatorCluster, { sagaCallerCount, sagaMishapOdds }: Profile) {
    const { ids, random } = cluster;
    this.#cluster = cluster;
    this.#mishapOdds = sagaMishapOdds;
    this.clients = (sagaCallerCount > 0 ? [1, 2] : []).map((number) => {
      const client: Client = new Client(cluster, {
        id: `runner${number}`,
        nodeId: random.pick(ids),
        resources: [SAGA_RESOURCE_PREFIX + NAME],
        onTask: ({ xid }) => this.#tell(client, this.#run(xid)),
        patienceMs: random.pick([300, 900]),
      });
      return client;
    });
    for (const client of this.clients.slice(0, sagaCallerCount)) this.#tell(client, this.#caller());
  }

  get idle(): boolean {
    return this.#storyCount === 0;
  }

  windDown(): void {
    this.#starting = false;
    this.#mishapOdds = 0;
  }

  /** Reads every saga's end, now that all should have one. */
  askOutcomes(): void {
    for (const id of this.#auditor.started.keys()) this.#tell(this.clients[0]!, this.#outcome(id));
  }

  #tell(client: Client, story: Story): void {
    const resume = (result?: Result): void => {
      const step = story.next(result!);
      if (step.done) this.#storyCount--;
      else if (typeof step.value === 'number') this.#cluster.clock.after(step.value, resume);
      else client.call(step.value, resume);
    };
    this.#storyCount++;
    resume();
  }

  *#caller(): Story {
    const { random } = this.#cluster;
    while (this.#starting) {
      const known = [...this.#auditor.started.keys()];
      const id =
        known.length > 0 && random.chance(0.2) ? random.pick(known) : `s${++this.#lastKey}`;
      const timeoutMs = random.pick([0, 0, 300]);
      const input = Buffer.from(`${id} input`);
      const started = yield {
        $case: 'startSaga',
        value: { name: NAME, id, requestKey: '', input, timeoutMs },
      };
      assert.ok(started.$case === 'begin', 'a saga did not start');
      this.#auditor.onStart(id, started.value.xid);
      yield random.between(0, 600);
    }
  }

  *#outcome(id: string): Story {
    const told = yield { $case: 'readSaga', value: { xid: '', name: NAME, id } };
    assert.ok(told.$case === 'readSaga');
    const committed = this.#auditor.onEnd(id, STEPS.length, told.value);
    this.#cluster.count(committed ? 'saga committed' : 'saga compensated');
  }

  *#run(xid: string): Story {
    const claimed = yield { $case: 'claimSaga', value: { xid, requestKey: `c${++this.#lastKey}` } };
    if (claimed.$case !== 'claimSaga') return expectRefusal(claimed, ErrorCode.NOT_ACTIVE);
    this.#auditor.onClaim(xid, claimed.value);
    const turn = { ...claimed.value, journal: [...claimed.value.journal], xid, held: true };
    if (turn.journal.length > 0) this.#cluster.count('saga resumed');

    for (const step of STEPS) {
      if (has(turn, SagaEntryKind.SUCCEEDED, step)) continue;
      if (!turn.rollingBack && !has(turn, SagaEntryKind.STARTED, step)) {
        yield* this.#record(turn, SagaEntryKind.STARTED, step);
      }
      if (!turn.held || turn.rollingBack) break;
      this.#auditor.onRun(xid, step);
      yield* this.#record(turn, SagaEntryKind.SUCCEEDED, step);
    }
    if (!turn.rollingBack) {
      const fails = this.#cluster.random.chance(0.3);
      yield* this.#conclude(turn, fails ? SagaConclusion.FAILED : SagaConclusion.SUCCEEDED);
    }
    for (const step of STEPS.toReversed()) {
      if (!turn.held) return;
      if (!has(turn, SagaEntryKind.STARTED, step)) continue;
      if (has(turn, SagaEntryKind.COMPENSATED, step)) continue;
      this.#auditor.onCompensate(xid, step);
      yield* this.#record(turn, SagaEntryKind.COMPENSATED, step);
    }
    yield* this.#conclude(turn, SagaConclusion.COMPENSATED);
  }

  *#record(turn: Turn, kind: SagaEntryKind, step: string): Story {
    yield* this.#riskMishap(turn);
    if (!turn.held) return;
    const { xid, token } = turn;
    const position = turn.journal.length;
    // The token tells apart what two runners record in one place.
    const entries = [{ kind, step, data: Buffer.from(String(token)) }];
    const accepted = this.#auditor.onRecord(xid, token, position, entries);
    const value = { xid, token, position, entries, attempts: 0, lastError: '' };
    const result = yield { $case: 'recordSaga', value };
    if (result.$case === 'sagaProgress') {
      accepted(result.value.rollingBack);
      turn.journal.push(...entries);
    }
    this.#hear(turn, result);
  }

  *#conclude(turn: Turn, conclusion: SagaConclusion): Story {
    if (!turn.held) return;
    const { xid, token } = turn;
    const result = Buffer.from(`result of ${token}`);
    if (conclusion === SagaConclusion.SUCCEEDED) this.#auditor.onSuccessAsked(xid, result);
    const value = { xid, token, conclusion, result, error: 'stuck', evidence: '' };
    this.#hear(turn, yield { $case: 'concludeSaga', value });
    turn.held &&= turn.rollingBack;
  }

  #hear(turn: Turn, result: Result): void {
    if (result.$case === 'sagaProgress') {
      turn.rollingBack ||= result.value.rollingBack;
    } else if (result.$case === 'failure' && result.value.code === ErrorCode.ROLLED_BACK) {
      turn.rollingBack = true;
    } else {
      expectRefusal(result, ErrorCode.NOT_ACTIVE);
      this.#cluster.count('saga runner fenced');
      turn.held = false;
    }
  }

  *#riskMishap(turn: Turn): Story {
    const { random } = this.#cluster;
    if (!random.chance(this.#mishapOdds)) return;
    const mishap = random.pick(['freeze', 'freeze', 'die', 'release', 'stall']);
    if (mishap === 'freeze') return void (yield random.between(0, 2 * turn.leaseMs));
    if (mishap === 'release') yield* this.#conclude(turn, SagaConclusion.RELEASED);
    if (mishap === 'stall') yield* this.#conclude(turn, SagaConclusion.NEEDS_ATTENTION);
    turn.held = false;
  }
}

function has({ journal }: Turn, kind: SagaEntryKind, step: string): boolean {
  return journal.some((entry) => entry.kind === kind && entry.step === step);
}

function expectRefusal(result: Result, code: ErrorCode): void {
  const refused = result.$case === 'failure' && result.value.code === code;
  assert.ok(refused, `a sound saga request got ${JSON.stringify(result)}`);
}
