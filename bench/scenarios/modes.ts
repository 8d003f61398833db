import { tmpdir } from 'node:os';
import { required } from '../../src/common/assert.js';
import { BenchCluster } from '../cluster.js';
import { Banks } from '../database/banks.js';
import { findInstallation } from '../database/installation.js';
import { startServer } from '../database/server.js';
import { TRANSFER_MODES, TransferWorkload } from '../load/transfers.js';
import { rateBars, shareOf, type Measurement } from '../results.js';
import { measure, type Run, type Scenario } from '../scenario.js';
import type { ModeName } from '../settings.js';

const USUAL_CALLERS = 32;
/** Two pools of this size, and as many again for phase two, fit MySQL's default of 151. */
const MAX_CONNECTIONS = 32;
const COMPARED: readonly [ModeName, ModeName, string][] = [
  ['at', 'plain', 'AT against plain, in local transactions'],
  ['at-autocommit', 'plain-autocommit', 'AT against plain, with autocommit'],
];

async function serverUrl(
  { settings, defer, progress }: Run,
  cluster: BenchCluster,
): Promise<string> {
  if (settings.mysql !== undefined) return settings.mysql;
  const installation = required(findInstallation(), 'a database server to start');
  progress(`Starting ${installation.program}`);
  const starting = startServer(installation, tmpdir());
  defer(async () => (await starting).stop());
  const { url, pid } = await starting;
  if (pid !== undefined) cluster.companions.set('database', pid);
  return url;
}

export const modes: Scenario = {
  description: 'A transfer between random accounts of two databases on one server, in each mode.',

  obstacle: ({ mysql }) =>
    mysql === undefined && findInstallation() === undefined
      ? 'It needs a database. Give --mysql mysql://user:password@host:3306, or put mariadbd or mysqld on PATH.'
      : undefined,

  async run(run) {
    const { measurements, figures, checks, charts, notes } = run.findings;
    const [callers = USUAL_CALLERS] = run.settings.callers ?? [];
    const cluster = await BenchCluster.open(run);
    const banks = await Banks.create(await serverUrl(run, cluster), run.defer);
    notes.push(`The database is ${await banks.describeServer()}.`);
    const client = await cluster.connect();
    const connections = Math.min(callers, MAX_CONNECTIONS);

    const found = new Map<ModeName, Measurement>();
    let transfers = 0;
    await cluster.watchingForElections(async () => {
      for (const name of run.settings.modes) {
        const { label, open } = TRANSFER_MODES[name];
        await run.within(async (inner) => {
          const transfer = await open({ client, banks, connections, defer: inner.defer });
          const workload = new TransferWorkload(client, transfer);
          // Only the first with a coordinator finds the nodes cold.
          const first =
            !name.startsWith('plain') && [...found.keys()].every((one) => one.startsWith('plain'));
          found.set(
            name,
            await measure(inner, cluster, {
              label,
              workload,
              callers,
              warmUpShare: first ? 1 : 0.5,
            }),
          );
          transfers += workload.committed;
        });
      }
    });

    for (const [mode, baseline, label] of COMPARED) {
      const [part, whole] = [found.get(mode), found.get(baseline)];
      if (part && whole) figures.push(...shareOf(label, part, whole, { atLeast: 40 }));
    }
    checks.push(await banks.checkBooks(transfers), await cluster.checkNoLockLeft(banks.names));
    charts.push(rateBars('modes', 'Transfers in each mode', measurements));
  },
};
