/** Hooks that join every test file. */
import { afterAll, afterEach, beforeAll, expect, vi } from 'vitest';
import { stopClusters, takeRecentLog } from './cluster.js';
import { eventually } from './eventually.js';

afterEach(({ task }) => {
  const lines = takeRecentLog();
  if (task.result?.state === 'fail' && lines.length > 0) {
    console.error(`What the nodes logged:\n${lines.join('\n')}`);
  }
});

const socketsAndProcesses = () =>
  process.getActiveResourcesInfo().filter((kind) => /^(TCP|Process)/.test(kind));

// The next file may run in this process, so this one leaves it as it was.
afterAll(async () => {
  vi.restoreAllMocks();
  await stopClusters();
});

// What `beforeAll` returns runs after every `afterAll`, and the first hook's runs last.
beforeAll(() => async () => {
  await eventually(() => expect(socketsAndProcesses(), 'Left open by this file').toEqual([]));
});
