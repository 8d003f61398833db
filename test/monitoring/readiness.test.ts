import { expect, test } from 'vitest';
import { whyNotReady } from '../../src/server/metrics/readiness.js';
import { ledByA, numbered } from '../raft/scripted-cluster.js';

test.each([
  ['entries', false],
  ['a snapshot', true],
])('a follower that has yet to get %s is not ready', (_what, compacted) => {
  const cluster = ledByA({ settings: compacted ? { logTailBytes: 1 } : { maxAppendBytes: 1 } });
  const reason = () => whyNotReady({ id: 'c', running: () => ({ replica: cluster.replica('c') }) });
  expect(reason()).toBeUndefined();

  cluster.crash('c');
  cluster.commit('a', ...numbered('v', 200));
  if (compacted) cluster.resultOf(cluster.snapshot('a'));
  const data = cluster.network.trap(
    ({ message }) =>
      message.kind === 'snapshot-chunk' ||
      (message.kind === 'append' && message.entries[0]?.index === 50),
  );
  cluster.restart('c');
  cluster.run(500);
  expect(reason()).toMatch(/\d+ log entries behind/);

  data.release();
  cluster.converge();
  expect(reason()).toBeUndefined();
});
