import { expect, test } from 'vitest';
import { DEFAULT_RAFT_SETTINGS, resolveRaftSettings } from '../../src/raft/settings.js';

test('settings that are left out take their defaults', () => {
  expect(resolveRaftSettings({ logTailBytes: 5, maxAppendBytes: undefined })).toEqual({
    ...DEFAULT_RAFT_SETTINGS,
    logTailBytes: 5,
  });
});

test.each([0, -1, 1.5, NaN])('a limit of %d is refused by name', (value) => {
  expect(() => resolveRaftSettings({ maxInflightAppends: value })).toThrow('maxInflightAppends');
});

test('an election timeout too close to the heartbeat interval is refused', () => {
  expect(() => resolveRaftSettings({ electionTimeoutMs: 200 })).toThrow('at least three times');
});
