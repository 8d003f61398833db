import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { isAlive, launch, quorate, quorateJson, scratchFolder } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';

test('the demo commits and rolls back through two dead leaders, and leaves nothing behind', async () => {
  const temporary = scratchFolder();
  const { code, stdout, stderr } = await quorate(['demo'], { env: { TMPDIR: temporary } });
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toContain('Committed. Alice has 900 and Bob has 1100.');
  expect(stdout).toContain('Rolled back, in both places. Alice has 900 and Bob has 1100.');
  const killed = [...stdout.matchAll(/kill -9 (\d+)/g)].map(([, pid]) => isAlive(Number(pid)));
  expect(killed).toEqual([false, false]);
  expect(stdout.match(/a pause of \d+ ms/g)).toHaveLength(2);
  expect(readdirSync(temporary)).toEqual([]);
});

test('a benchmark that is interrupted removes its own cluster', async () => {
  const temporary = scratchFolder();
  const args = ['bench', 'locks', '--nodes', 1, '--callers', 1, '--warm-up', 0, '--seconds', 600];
  const bench = launch(args, { env: { TMPDIR: temporary } });
  await bench.prints(/Measuring/);
  expect(readdirSync(temporary)).toHaveLength(1);
  expect(await bench.stop('SIGINT')).toMatchObject({ code: 1, stdout: '' });
  expect(readdirSync(temporary)).toEqual([]);
});

test('the benchmark counts what the cluster did, and fails if transactions do', async () => {
  const cluster = await startCluster({ nodes: 1, settings: { maxTransactions: 50 } });
  const args = ['bench', 'locks', '--endpoints', cluster.endpoints[0], '--seconds', 1];
  const result = await quorateJson([...args, '--callers', 1, '--warm-up', 0]);
  expect(result).toMatchObject({ scenario: 'locks', callers: 1, conflicts: 0, errors: 0 });
  expect(result.transactions).toBeGreaterThan(0);
  expect(result.transactionsPerSecond).toBeCloseTo(result.transactions / result.seconds, -1);
  expect(result.commitLatencyMs.p50).toBeGreaterThan(0);
  expect(result.commitLatencyMs.max).toBeGreaterThanOrEqual(result.commitLatencyMs.p99);
  // A lone caller's four requests each wait for a log entry of their own.
  expect((await cluster.status('n1')).commitIndex).toBeGreaterThan(4 * result.transactions);

  const crowded = await quorate([...args, '--callers', 100, '--warm-up', 0]);
  expect(crowded.code).toBe(1);
  expect(crowded.stdout).toMatch(/errors: [1-9]/);
  expect(crowded.stderr).toMatch(/Transactions failed: \d+\. The first: .*50/);
});
