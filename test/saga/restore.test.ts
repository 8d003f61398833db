import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { downloadBackup } from '../../src/server/backup/download.js';
import { quorateJson, restoredNode } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { failureOf, forever, traced } from './support.js';

test('after a restore a running saga waits for an operator, who resumes it or rolls it back', async () => {
  const { trace, step } = traced();
  const keys = new Map();
  const code = (b) => async (saga) => {
    const a = await saga.step(
      'a',
      step(`${saga.id} a`, () => 1),
    );
    return (
      a +
      (await saga.step(
        'b',
        step(`${saga.id} b`, (context) => b(saga.id, context)),
      ))
    );
  };

  const old = await startCluster({ nodes: 1 });
  const file = join(old.dir, 'sagas.backup');
  {
    await using tc = await connect(old.endpoints, { closeTimeoutMs: 0 });
    const hang = (id, { idempotencyKey }) =>
      id === 'ended' ? 1 : keys.set(id, idempotencyKey) && forever;
    const saga = await tc.saga('trip', code(hang));
    await (await saga.start(undefined, { id: 'ended' })).result();
    for (const id of ['resumed', 'undone']) await saga.start(undefined, { id });
    await eventually(() => keys.size === 2);
    await downloadBackup(old.endpoints[0], file);
  }
  trace.length = 0;

  const address = await restoredNode(file);
  await using tc = await connect(address);
  const sameKey = (id, { idempotencyKey }) => (keys.get(id) === idempotencyKey ? 10 : NaN);
  const saga = await tc.saga('trip', code(sameKey));
  const [ended, resumed, undone] = await Promise.all(['ended', 'resumed', 'undone'].map(saga.find));
  expect(await ended.result()).toBe(2);
  expect((await failureOf(resumed)).message).toMatch(/needs an operator.*in doubt after a restore/);
  expect(trace).toEqual([]);

  await quorateJson(['tx', 'retry', resumed.xid, '--endpoints', address]);
  expect(await resumed.result()).toBe(11);
  await quorateJson([
    'tx',
    'resolve',
    undone.xid,
    '--rollback',
    '--reason',
    'restored',
    '--yes',
    '--endpoints',
    address,
  ]);
  expect((await failureOf(undone)).message).toMatch(/by an operator/);
  expect(trace).toEqual(['resumed b', 'undo undone b undefined', 'undo undone a 1']);
});
