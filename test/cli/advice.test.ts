import { expect, test } from 'vitest';
import { advice } from '../../src/cli/transaction-view.js';
import { fittingRules } from '../../src/server/admin/order-rules.js';
import { Driver } from '../coordinator/driver.js';

const stuck = (saga, decision, actions = ['RETRY', 'KEEP', 'FORCE']) => ({
  xid: 'x-1',
  status: 'needs-attention',
  saga,
  decision,
  actions,
});

test('the operator is told that --keep runs the stuck step of a saga again', () => {
  const text = advice(stuck(true, null, ['KEEP', 'ROLLBACK']));
  expect(text).toMatch(/--keep .* run the stuck step again/);
  expect(text).toMatch(/tx rollback x-1 +to compensate/);
});

test('in a rollback, --keep leaves the data alone or skips the compensation', () => {
  expect(advice(stuck(false, 'rollback'))).toMatch(/--keep .* leave the data as it is now/);
  expect(advice(stuck(true, 'rollback'))).toMatch(/--keep .* skip the stuck compensation/);
});

const offered = (log, id) =>
  [...fittingRules(log.coordinator.transactions.get(id)).values()].map(({ command }) => command);
const restore = (log) => log.apply({ kind: 'adopt', clusterId: 'restored' });

test('a stuck saga that is then in doubt too is resumed or decided, and not overridden', () => {
  const log = new Driver();
  const names = { name: 'trip', key: 'key', chosen: true, resource: 'trip', clientId: '' };
  const { id } = log.apply({ kind: 'start-saga', ...names, input: Buffer.alloc(0), timeoutMs: 0 });
  log.apply({ kind: 'claim-saga', transactionId: id, claimKey: 'claim', leastToken: 1 });
  const conclusion = { kind: 'stalled', stall: { error: 'No such step.', evidence: '' } };
  log.apply({ kind: 'conclude-saga', transactionId: id, token: 1, conclusion });
  expect(offered(log, id)).toEqual(['retry', 'resolve --keep', 'resolve --force', 'rollback']);
  restore(log);
  expect(offered(log, id)).toEqual(['retry', 'resolve --commit', 'resolve --rollback']);
});

test('a transaction in doubt cannot be committed if a branch has failed', () => {
  const log = new Driver();
  const id = log.begin();
  log.report(id, log.register(id, ['a']), 'failed');
  restore(log);
  expect(offered(log, id)).toEqual(['resolve --rollback']);
});
