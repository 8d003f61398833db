import { Coordinator } from '../../src/coordinator/coordinator.js';
import { decodeBatch } from '../../src/coordinator/entry-codec.js';
import { ErrorCode, TaskOutcome } from '../../src/protocol/wire.js';
import { Leader } from '../../src/server/node/leader.js';
import { DEFAULT_NODE_SETTINGS } from '../../src/server/node/settings.js';
import { Tallies } from '../../src/server/node/tallies.js';

const CODE_NAMES = new Map(Object.entries(ErrorCode).map(([name, code]) => [code, name]));

/** The leader's pure core, with the test deciding when entries commit and time passes. */
export class ScriptedLeader {
  coordinator = new Coordinator();
  /** The commands of each entry proposed so far. */
  entries = [];
  #nowMs = 0;
  #deferred = [];
  #appliedCount = 0;
  #settings;

  constructor(settings = {}) {
    this.#settings = settings;
    this.elect();
  }

  /** Starts a term: a new leader takes over the state, with no sessions. */
  elect() {
    this.leader?.stop();
    const defer = (work) => this.#deferred.push(work);
    this.leader = new Leader({
      clusterId: '00112233aabbccdd',
      coordinator: this.coordinator,
      replica: {
        canPropose: true,
        propose: (data) => ({ index: this.entries.push(decodeBatch(data).commands), term: 1 }),
        read: (done) => defer(() => done(true)),
      },
      runtime: { monotonicMs: () => this.#nowMs, wallClockMs: () => 0, random: () => 0, defer },
      settings: { ...DEFAULT_NODE_SETTINGS, ...this.#settings },
      log: { info() {}, warn() {} },
      tallies: new Tallies(),
      onReady() {},
    });
    this.settle();
  }

  /** Commits entries and delivers replies until nothing more happens. */
  settle() {
    while (this.#deferred.length > 0 || this.#appliedCount < this.entries.length) {
      if (this.#deferred.length > 0) this.#deferred.shift()();
      else this.leader.applyOwn({ index: ++this.#appliedCount, term: 1 });
    }
  }

  pass(durationMs, tickMs = 10) {
    for (const untilMs = this.#nowMs + durationMs; this.#nowMs < untilMs;) {
      this.#nowMs += tickMs;
      this.leader.tick();
      this.settle();
    }
  }

  connect(clientId = 'client', resources = []) {
    return new ScriptedClient(this, clientId, resources);
  }
}

/** Each request returns a call whose `result` is 'waiting', 'ok' or the name of an error code. */
class ScriptedClient {
  tasks = [];
  /** While true, requests pile up as they do within one turn of the event loop. */
  batching = false;
  #calls = [];

  constructor(node, clientId, resources) {
    this.node = node;
    this.channel = node.leader.accept({
      send: ({ replies, tasks }) => {
        this.tasks.push(...tasks);
        for (const { id, result } of replies) {
          const name = result.$case === 'failure' ? CODE_NAMES.get(result.value.code) : 'ok';
          Object.assign(this.#calls[id], result.value, { result: name });
        }
      },
      close() {},
    });
    this.#send({ announcement: { clientId, resources } });
  }

  begin(timeoutMs = 600_000) {
    return this.call('begin', { name: '', timeoutMs, requestKey: '' }).xid;
  }

  register(xid, keys, options = {}) {
    return this.call('register', {
      xid,
      resource: 'stock',
      locks: [{ scope: 'shop', keys }],
      data: Buffer.alloc(0),
      requestKey: '',
      lockWaitMs: 1000,
      waitThroughRollback: false,
      releaseLocksOnCommit: true,
      mustReport: false,
      ...options,
    });
  }

  check(xid, keys, lockWaitMs = 1000) {
    const locks = [{ scope: 'shop', keys }];
    return this.call('checkLocks', { xid, locks, lockWaitMs, waitThroughRollback: true });
  }

  /** Begins a transaction that holds these keys. */
  holding(...keys) {
    const xid = this.begin();
    this.register(xid, keys, { lockWaitMs: 0 });
    return xid;
  }

  commit(xid, waitMs = 0) {
    return this.call('commit', { xid, waitMs });
  }

  rollback(xid, waitMs = 0) {
    return this.call('rollback', { xid, waitMs });
  }

  answerTasks(outcome = TaskOutcome.DONE, error = '') {
    const results = this.tasks.splice(0).map(({ branchId }) => ({ branchId, outcome, error }));
    this.#send({ results });
  }

  close() {
    this.channel.close();
    this.node.settle();
  }

  call($case, value) {
    const call = { result: 'waiting' };
    this.#send({ requests: [{ id: this.#calls.push(call) - 1, operation: { $case, value } }] });
    return call;
  }

  #send(batch) {
    this.channel.send({ requests: [], results: [], ...batch });
    if (!this.batching) this.node.settle();
  }
}

export const results = (...calls) => calls.map((call) => call.result);
