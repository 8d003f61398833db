import type { Server } from '@grpc/grpc-js';
import type { RaftStorage } from '../../raft/ports.js';
import type { AdminContext } from '../admin/admin-service.js';
import { addHealth, addReflection } from '../grpc/standard-services.js';
import { json, type HttpResponse, type Routes } from '../http/routes.js';
import { Durations } from '../node/tallies.js';
import type { Security } from '../security/security.js';
import { expose } from './exposition.js';
import { metricsOf } from './metrics.js';
import { whyNotReady } from './readiness.js';

const SAMPLE_MS = 50;

/** What machines see of one node: its probes, gRPC health and reflection, and its metrics. */
export class Monitor {
  readonly routes: Routes = {
    'GET /healthz': { access: 'public', handle: () => json({ alive: true }) },
    'GET /readyz': { access: 'public', handle: () => this.#readiness() },
    'GET /metrics': { access: 'any', handle: () => this.#metrics() },
  };
  readonly #context: AdminContext;
  readonly #security: Security;
  readonly #setServing: (serving: boolean) => void;
  readonly #syncTimes = new Durations();
  readonly #loopDelays = new Durations();
  readonly #timer = setTimeout(() => this.#sample(), SAMPLE_MS).unref();
  #sampledAtMs = performance.now();
  #leaderTerm: number | undefined;
  #leaderChanges = 0;
  #stopping = false;

  constructor(context: AdminContext, clientServer: Server, security: Security) {
    this.#context = context;
    this.#security = security;
    this.#setServing = addHealth(clientServer);
    addReflection(clientServer);
  }

  /** The same storage, with its writes timed. */
  timed(storage: RaftStorage): RaftStorage {
    return {
      write: (write, done) => {
        const startedMs = performance.now();
        storage.write(write, () => {
          this.#syncTimes.add(performance.now() - startedMs);
          done();
        });
      },
      stageChunk: storage.stageChunk.bind(storage),
      discardStaged: storage.discardStaged.bind(storage),
      openSnapshot: storage.openSnapshot.bind(storage),
    };
  }

  /** From now on the node is not ready. */
  stop(): void {
    this.#stopping = true;
    clearTimeout(this.#timer);
    this.#setServing(false);
  }

  #whyNotReady(): string | undefined {
    return this.#stopping ? 'It is stopping.' : whyNotReady(this.#context);
  }

  #sample(): void {
    const nowMs = performance.now();
    this.#loopDelays.add(Math.max(0, nowMs - this.#sampledAtMs - SAMPLE_MS));
    this.#sampledAtMs = nowMs;
    this.#timer.refresh();
    this.#setServing(this.#whyNotReady() === undefined);

    const replica = this.#context.running()?.replica;
    if (replica?.leaderId === undefined || replica.term === this.#leaderTerm) return;
    if (this.#leaderTerm !== undefined) this.#leaderChanges++;
    this.#leaderTerm = replica.term;
  }

  #readiness(): HttpResponse {
    const reason = this.#whyNotReady();
    return json({ ready: reason === undefined, reason }, reason === undefined ? 200 : 503);
  }

  #metrics(): Promise<HttpResponse> {
    return expose(
      metricsOf({
        node: this.#context.running()?.node,
        ready: this.#whyNotReady() === undefined,
        leaderChanges: this.#leaderChanges,
        security: this.#security,
        syncTimes: this.#syncTimes,
        loopDelays: this.#loopDelays,
      }),
    );
  }
}
