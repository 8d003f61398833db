/** Quorate's side of a comparison. It runs the built code in dist/. */
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ScratchCluster } from '../../src/cli/local/local-cluster.js';
import { required } from '../../src/common/assert.js';
import type { Report, ScenarioResult } from '../results.js';
import { TARGET_DIR } from './java.js';
import type { OwnCluster } from './series.js';

export type SdkResult = ScenarioResult & Pick<Report, 'setting'>;

const PROGRAM = fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));

export async function startQuorate(): Promise<OwnCluster> {
  const cluster = new ScratchCluster({ program: PROGRAM });
  await cluster.create(3).catch(async (error: unknown) => {
    await cluster.stop();
    throw error;
  });
  return {
    httpAddresses: cluster.nodes.map(({ httpAddress }) => httpAddress),
    get pids() {
      return cluster.nodes.map(({ pid }) => pid);
    },
    async leader() {
      const { id } = await cluster.leader();
      return { kill: () => cluster.kill(id), revive: () => cluster.start([cluster.node(id)]) };
    },
    stop: () => cluster.stop(),
  };
}

/** Runs one scenario of `quorate bench`, which starts a cluster of its own. */
export async function benchSdk(
  scenario: string,
  flags: Record<string, number | string>,
): Promise<SdkResult> {
  const options = Object.entries(flags).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const output = ['--json', '--out', join(TARGET_DIR, 'sdk')];
  const command = [PROGRAM, 'bench', scenario, ...options, ...output];
  const { stdout } = await promisify(execFile)(process.execPath, command);
  const { setting, scenarios } = JSON.parse(stdout) as Report;
  return { setting, ...required(scenarios[0], 'the scenario that was asked for') };
}
