/** What happens to the TMs, the RMs and the database. */
import { setTimeout as sleep } from 'node:timers/promises';
import { RMS, type ServiceName, TMS } from '../transfer.js';
import { DATABASE } from '../world/world.js';
import { cutOff, type Fault } from './fault.js';

const kill =
  (names: readonly ServiceName[]): Fault =>
  async ({ services }, random) => {
    const victim = random.pick(names);
    await services.kill(victim);
    await sleep(random.between(0, 1000));
    await services.start(victim);
    return victim;
  };

/** The longer freezes outlast a transaction, a saga's lease and a session. */
const freeze =
  (names: readonly ServiceName[]): Fault =>
  async ({ services }, random) => {
    const victim = random.pick(names);
    services.freeze(victim);
    await sleep(random.between(1000, 6000));
    services.thaw(victim);
    return victim;
  };

const cutService =
  (ways: 'one-way' | 'both-ways'): Fault =>
  (world, random) => {
    const cluster = world.nodes.places.map(({ id }) => id);
    const [names, others] = random.pick<[readonly ServiceName[], string[]]>([
      [TMS, cluster],
      [TMS, [...RMS]],
      [RMS, cluster],
      [RMS, [DATABASE]],
    ]);
    return cutOff(world, random, ways, random.pick(names), others);
  };

export const SERVICE_FAULTS: Readonly<Record<string, Fault>> = {
  'kill-tm': kill(TMS),
  'freeze-tm': freeze(TMS),
  'kill-rm': kill(RMS),
  'freeze-rm': freeze(RMS),
  'restart-database': async ({ database }, random) => {
    await database.crash(() => sleep(random.between(0, 1000)));
    return 'killed';
  },
  'cut-service-one-way': cutService('one-way'),
  'cut-service-both-ways': cutService('both-ways'),
};
