import { expect, test } from 'vitest';
import { advice } from '../../src/cli/transaction-view.js';
import type { DetailView } from '../../src/protocol/transaction-view.js';

function stuck(saga: boolean, decision: string | null): DetailView {
  const branches = [{ state: 'needs-attention' }];
  return {
    xid: 'x-1',
    status: 'needs-attention',
    saga,
    decision,
    branches,
  } as unknown as DetailView;
}

test('the operator is told that --keep runs the stuck step of a saga again', () => {
  expect(advice(stuck(true, null))).toMatch(/--keep .* run the stuck step again/);
  expect(advice(stuck(true, null))).toContain('tx rollback x-1');
});

test('in a rollback, --keep leaves the data alone or skips the compensation', () => {
  expect(advice(stuck(false, 'rollback'))).toMatch(/--keep .* leave the data as it is now/);
  expect(advice(stuck(true, 'rollback'))).toMatch(/--keep .* skip the stuck compensation/);
});
