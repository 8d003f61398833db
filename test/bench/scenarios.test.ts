import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ADMIN, CLIENT, createSecrets } from '../security/support.js';
import { expectRefusal, launch, quorate, quorateJson, scratchFolder } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { labels, smoke, TINY } from './support.js';

const secrets = await createSecrets();
const CLOSING_CHECKS = ['No key had two holders', 'No lock is left'];
const withoutDatabase = () => ({ env: { PATH: '', XDG_CACHE_HOME: scratchFolder() } });

test("a whole run on the user's cluster kills nothing, and says what it left out", async () => {
  const cluster = await startCluster();
  const { report, out } = await smoke(
    ['--endpoints', cluster.endpoints[0], '--held', 100],
    withoutDatabase(),
  );
  const [locks, hotRow, failover, scale, modes, lockTable] = report.scenarios;

  expect(labels(locks.measurements)).toEqual([
    'uniform keys',
    'uniform keys via a follower',
    'Zipf keys',
  ]);
  expect(labels(scale.measurements)).toEqual(['empty', '100 locks held']);
  expect(labels(hotRow.checks)).toContain('None of 2 callers was starved');
  expect(lockTable.figures[2]).toMatchObject({ label: 'With 100 held', unit: 'keys/s' });
  for (const { checks } of [locks, hotRow, scale, lockTable]) {
    expect(labels(checks)).toEqual(expect.arrayContaining(CLOSING_CHECKS));
  }
  expect(failover.notes.join()).toMatch(/^Not run. It kills nodes/);
  expect(modes.notes.join()).toMatch(/^Not run. It needs a database. Give --mysql/);
  expect(cluster.nodes.filter(({ id }) => !cluster.isRunning(id))).toEqual([]);

  // No more than two transactions share an entry, and each needs three entries in turn.
  const counted = report.scenarios
    .flatMap((one) => one.measurements)
    .map((one) => one.transactions);
  const { commitIndex } = await cluster.status((await cluster.leader()).id);
  expect(commitIndex).toBeGreaterThan(1.5 * counted.reduce((sum, count) => sum + count));

  expect(JSON.parse(readFileSync(join(out, 'report.json'), 'utf8'))).toEqual(report);
  const charts = readdirSync(out).filter((name) => name.endsWith('.svg'));
  const html = readFileSync(join(out, 'report.html'), 'utf8');
  expect(charts).toHaveLength(5);
  for (const name of charts) expect(html).toContain(readFileSync(join(out, name), 'utf8'));
  expect(html).not.toMatch(/NaN|Infinity|undefined|<script|<link|src=/);
  await cluster.stop();
});

test('failover goes through each fault with no failed transaction', async () => {
  const [{ figures, checks }] = (await smoke(['failover', '--rounds', 1])).report.scenarios;
  expect(figures.map(({ label, samples }) => [label, samples.length])).toEqual([
    ['Elections caused by load alone', 1],
    ['Pause: kill -9', 1],
    ['Pause: frozen leader', 1],
    ['Pause: leader transfer', 1],
    ['Pause: SIGTERM', 1],
  ]);
  expect(labels(checks)).toEqual(CLOSING_CHECKS);
}, 120_000);

test('scale takes a snapshot, finds its locks again after a restart, and leaves no folder', async () => {
  const temporary = scratchFolder();
  const { report } = await smoke(['scale', '--nodes', 1, '--held', 100], {
    env: { TMPDIR: temporary },
  });
  const [{ measurements, figures, checks }] = report.scenarios;
  expect(labels(measurements)).toContain('during a snapshot');
  expect(labels(figures)).toContain('Restart of all nodes after kill -9');
  expect(labels(checks)).toContain('The open transactions kept their locks');
  expect(measurements[0].processes).toEqual(
    ['client', 'n1'].map((name) => ({
      name,
      leader: name === 'n1',
      cpuPercent: expect.any(Number),
      memoryBytes: expect.toSatisfy((bytes) => bytes > 20e6),
    })),
  );
  expect(readdirSync(temporary)).toEqual([]);
});

test('a run that is interrupted removes its own cluster', async () => {
  const temporary = scratchFolder();
  const args = ['bench', ...TINY, '--nodes', 1, '--seconds', 600, '--out', scratchFolder()];
  const bench = launch(args, { env: { TMPDIR: temporary } });
  await bench.prints(/Measuring/);
  expect(readdirSync(temporary)).toHaveLength(1);
  const stopped = await bench.stop('SIGINT');
  expect(stopped).toMatchObject({ code: 1, stdout: '' });
  expect(stopped.stderr).toMatch(/Measuring.*\nerror: Stopped by SIGINT.\n$/);
  expect(readdirSync(temporary)).toEqual([]);
});

test('a run on a secured cluster fails if transactions do, and leaves no lock there', async () => {
  const settings = { ...secrets.settings, seataListen: undefined, maxTransactions: 50 };
  const cluster = await startCluster({ nodes: 1, settings });
  const at = ['--endpoints', cluster.endpoints[0], '--tls-ca', secrets.caFile];
  const tokens = ['--token', CLIENT, '--admin-token-file', settings.adminTokenFile];
  const args = [...TINY, ...at, ...tokens, '--out', scratchFolder()];

  const crowded = await quorate(['bench', 'locks', ...args, '--callers', 100]);
  expect(crowded.code).toBe(1);
  expect(crowded.stdout).toMatch(/Conflicts +Errors\nuniform keys .* [1-9][\d,]*\n/);
  expect(crowded.stderr).toMatch(/Transactions failed: \d+\. The first: .*50/);

  const overfilled = await quorate(['bench', 'scale', ...args, '--held', 100_000]);
  expect(overfilled.code).toBe(1);
  expect(overfilled.stdout).toMatch(/FAILED +The scenario ran to its end.*50/);
  await eventually(async () =>
    expect((await quorateJson(['locks', ...at, '--token', ADMIN])).held).toBe(0),
  );
});

test('modes alone is refused if there is no database', async () => {
  const refused = await quorate(['bench', 'modes'], { cwd: scratchFolder(), ...withoutDatabase() });
  expectRefusal(refused, 'It needs a database', '--mysql');
});
