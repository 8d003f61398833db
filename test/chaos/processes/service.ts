/** What TM and RM processes have in common: how they start, and how they talk to the run. */
import { once } from 'node:events';
import { type Client, connect } from '../../../src/client/index.js';
import { required } from '../../../src/common/assert.js';
import { History } from '../history.js';
import { type Plan, readPlan } from '../plan.js';
import type { ServiceName } from '../transfer.js';
import { takeDetours } from './detour.js';

export interface Service {
  readonly name: ServiceName;
  /** How many TMs and RMs the run has started, this one included. */
  readonly serial: number;
  readonly plan: Plan;
  readonly history: History;
  readonly tc: Client;
}

export async function startService(): Promise<Service> {
  process.once('disconnect', () => process.exit(1));
  const [dir, name, serial] = process.argv.slice(2) as [string, ServiceName, string];
  const plan = readPlan(dir);
  takeDetours(required(plan.detours[name], `the detours of ${name}`));
  const tc = await connect(plan.endpoints, {
    connectTimeoutMs: 60_000,
    // Shorter than most outages, so that calls do run out of time.
    requestTimeoutMs: 1500,
    rollbackWaitMs: 500,
  });
  const history = new History(plan.historyPath, name, plan.originMs);
  return { name, serial: Number(serial), plan, history, tc };
}

/** Reports that the service is ready, and resolves when it is told to finish. */
export async function serve(): Promise<void> {
  process.send?.('ready');
  await once(process, 'message');
  // From here it must end by itself, which it does only if the SDK leaves nothing open.
  process.channel?.unref();
}
