/** What a reader needs to know about where figures come from. */
import { readFileSync } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { arch, availableParallelism, cpus, release, tmpdir, totalmem, type } from 'node:os';
import { join } from 'node:path';
import { spreadOf } from './results.js';
import { ON_A_CLUSTER, type ScenarioName, type Settings } from './settings.js';

const SYNC_SAMPLES = 25;

function versionIn(manifest: string): string {
  return (JSON.parse(readFileSync(manifest, 'utf8')) as { version: string }).version;
}

/** The median time to append 4 KiB and sync it, where the temporary clusters keep their logs. */
async function syncMs(): Promise<number> {
  const folder = await mkdtemp(join(tmpdir(), 'quorate-'));
  try {
    const file = await open(join(folder, 'probe'), 'a');
    const samples = [];
    try {
      while (samples.length < SYNC_SAMPLES) {
        const startMs = performance.now();
        await file.write(Buffer.alloc(4096, 1));
        await file.datasync();
        samples.push(performance.now() - startMs);
      }
    } finally {
      await file.close();
    }
    return spreadOf(samples).median;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function describeLoad(settings: Settings): Promise<Record<string, string>> {
  const { endpoints, nodes, repeats, seconds, warmUp, rate } = settings;
  return {
    Cluster: endpoints
      ? `The one at ${endpoints.join(', ')}. The machine above is the client's.`
      : `Of ${nodes}, on this machine, beside the client. A synced write takes ${(await syncMs()).toFixed(2)} ms.`,
    Method:
      `${warmUp} s of warm-up, then ${repeats} x ${seconds} s. ` +
      (rate === undefined
        ? 'Each caller starts again when its commit returns.'
        : `${rate} transactions are due each second.`),
  };
}

export async function describeSetting(
  names: readonly ScenarioName[],
  settings: Settings,
): Promise<Record<string, string>> {
  const { resolve } = createRequire(import.meta.url);
  const library = (name: string): string => `${name} ${versionIn(resolve(`${name}/package.json`))}`;
  const gibibytes = (totalmem() / 2 ** 30).toFixed(1);
  return {
    Machine: `${availableParallelism()} cores of ${cpus()[0]?.model.trim() ?? arch()}, ${gibibytes} GiB`,
    System: `${type()} ${release()} on ${arch()}`,
    Versions: [
      library('quorate'),
      `Node ${process.versions.node}`,
      ...['@grpc/grpc-js', 'level', 'mysql2'].map(library),
    ].join(', '),
    ...(names.some((name) => ON_A_CLUSTER.includes(name)) && (await describeLoad(settings))),
  };
}
