import { expect, test, vi } from 'vitest';
import { type Client, NeedsAttentionError, type TccHandlers } from '../../src/client/index.js';
import { clientOf, failure, gate, sharedCluster, uniqueName } from '../client/support.js';
import { quorateJson } from '../support/cli.js';
import { eventually } from '../support/eventually.js';

const shared = sharedCluster(1);

type Handlers = TccHandlers<unknown, unknown>;

/** An action whose handlers are spies. */
async function spied(given: Partial<Handlers> = {}, tc: Client = shared.tc, name = uniqueName()) {
  const handlers = {
    try: vi.fn<Handlers['try']>(given.try),
    confirm: vi.fn<Handlers['confirm']>(given.confirm),
    cancel: vi.fn<Handlers['cancel']>(given.cancel),
  };
  return { ...handlers, name, call: await tc.tcc(name, handlers) };
}

/** Runs `work` in a transaction that the test ends. */
async function within(work: () => unknown) {
  const tx = await shared.tc.begin();
  await shared.tc.join(tx.xid, work);
  return tx;
}

test('confirm gets the arguments and the result as they went in, and cancel does not run', async () => {
  const args = { at: new Date(5), amount: 2n ** 70n, key: Buffer.from([0, 255]) };
  const result = { id: 9007199254740993n, until: new Date(7), seal: Buffer.from('é') };
  const action = await spied({ try: () => result });
  const tx = await within(async () => expect(await action.call(args)).toBe(result));
  expect(action.confirm).not.toHaveBeenCalled();

  await tx.commit({ waitMs: 30_000 });
  const { branchId } = action.try.mock.calls[0]![0];
  expect(action.confirm.mock.calls).toStrictEqual([
    [{ xid: tx.xid, branchId, connection: undefined, result }, args],
  ]);
  expect(action.cancel).not.toHaveBeenCalled();
});

test('cancels run in reverse, with the arguments of the call even if try changed them', async () => {
  const action = await spied({ try: (_, args) => (args as number[]).pop() });
  const tx = await within(async () => {
    await action.call([1]);
    await action.call([2]);
  });
  await tx.rollback();
  expect(action.cancel.mock.calls.map(([ctx, args]) => [ctx.result, args])).toEqual([
    [2, [2]],
    [1, [1]],
  ]);
});

test('try runs in the transaction, and phase two outside it', async () => {
  const { tc } = shared;
  const action = await spied({ try: () => tc.xid, confirm: () => tc.xid });
  const tx = await within(async () => expect(await action.call()).toBe(tc.xid));
  await tx.commit({ waitMs: 30_000 });
  expect(action.confirm).toHaveReturnedWith(undefined);
});

test('a transaction cannot commit after a failed try, even if the error is swallowed', async () => {
  const soldOut = new Error('sold out');
  const [good, bad] = [await spied(), await spied({ try: () => Promise.reject(soldOut) })];
  const swallowing = shared.tc.transaction(async () => {
    await good.call();
    await expect(bad.call()).rejects.toBe(soldOut);
  });
  await failure(swallowing, 'ROLLED_BACK');
  for (const action of [good, bad]) {
    expect(action.cancel).toHaveBeenCalledOnce();
    expect(action.confirm).not.toHaveBeenCalled();
  }
});

test('a try that nobody awaited still decides the transaction', async () => {
  const action = await spied({ try: () => Promise.reject(new Error('sold out')) });
  const careless = shared.tc.transaction(() => void action.call().catch(() => undefined));
  await failure(careless, 'ROLLED_BACK');
});

test('a try that is overtaken by its cancel is cancelled again, with its result', async () => {
  const { open, opened } = gate();
  const action = await spied({ try: () => opened.then(() => 'order-7') });
  const tx = await shared.tc.begin();
  const late = shared.tc.join(tx.xid, () => action.call());
  await eventually(() => action.try.mock.calls.length === 1);
  await tx.rollback();

  open();
  await failure(late, 'ROLLED_BACK');
  expect(action.cancel.mock.calls.map(([ctx]) => ctx.result)).toEqual([undefined, 'order-7']);
});

test('T03: cancel on another instance sees the order id that try made', async () => {
  const first = await clientOf(shared.cluster.endpoints);
  const maker = await spied({ try: () => ({ orderId: 17 }) }, first);
  const tx = await shared.tc.begin();
  await first.join(tx.xid, () => maker.call('book'));
  await first.close();

  await tx.rollback({ waitMs: 0 });
  const heir = await spied({}, shared.tc, maker.name);
  expect(await shared.tc.waitFor(tx.xid)).toBe('rolled-back');
  expect(heir.cancel.mock.calls).toMatchObject([[{ result: { orderId: 17 } }, 'book']]);
});

test('a confirm that keeps throwing is retried, shows its error, and delays no other transaction', async () => {
  let broken = true;
  const action = await spied({
    confirm(_, args) {
      if (args === 'stuck' && broken) throw new Error('The warehouse is down');
    },
  });
  const stuck = await within(() => action.call('stuck'));
  await stuck.commit();
  await eventually(() => action.confirm.mock.calls.length >= 3);

  const other = await within(() => action.call('other'));
  await other.commit();
  expect(await shared.tc.waitFor(other.xid)).toBe('committed');
  const shown = await quorateJson([
    'tx',
    'show',
    stuck.xid,
    '--endpoints',
    shared.cluster.endpoints.join(),
  ]);
  expect(shown).toMatchObject({
    status: 'committing',
    branches: [{ lastError: 'The warehouse is down' }],
  });
  expect(shown.branches[0].attempts).toBeGreaterThanOrEqual(3);
  broken = false;
  expect(await shared.tc.waitFor(stuck.xid)).toBe('committed');
});

test('a handler can leave its transaction to an operator', async () => {
  const action = await spied({ cancel: () => Promise.reject(new NeedsAttentionError('Shipped')) });
  const tx = await within(() => action.call());
  await tx.rollback();
  expect(await shared.tc.status(tx.xid)).toBe('needs-attention');
});

test.for([
  ['a function', { done: () => {} }, 'data.args.done is a function'],
  ['an instance of a class', new URL('x:y'), 'an instance of URL'],
  ['too much', Buffer.alloc(2 ** 20), 'at most 1048576 bytes'],
] as const)('arguments that hold %s are refused before try runs', async ([, args, cause]) => {
  const action = await spied();
  const refused = shared.tc.transaction(() => action.call(args));
  const code = cause.startsWith('at most') ? 'LIMIT_EXCEEDED' : 'INVALID_ARGUMENT';
  expect((await failure(refused, code)).message).toContain(cause);
  expect(action.try).not.toHaveBeenCalled();
  expect(action.cancel).not.toHaveBeenCalled();
});

test('a transaction cannot commit after a call that failed before its try, even if that is swallowed', async () => {
  const [debit, credit] = [await spied(), await spied()];
  const transfer = () => Promise.allSettled([debit.call(new URL('x:y')), credit.call()]);
  const { cause } = await failure(shared.tc.transaction(transfer), 'ROLLED_BACK');
  expect(cause).toMatchObject({ code: 'INVALID_ARGUMENT' });
  expect(credit.cancel).toHaveBeenCalledOnce();
  expect(credit.confirm).not.toHaveBeenCalled();
});

test('a result that cannot be stored fails the try, which is then cancelled', async () => {
  const action = await spied({ try: () => Symbol('receipt') });
  const refused = shared.tc.transaction(() => action.call());
  expect((await failure(refused, 'INVALID_ARGUMENT')).message).toContain('data.result is a symbol');
  expect(action.cancel).toHaveBeenCalledOnce();
});

test('try does not run outside a transaction, after its scope, or once the action is closed', async () => {
  const action = await spied();
  await failure(action.call(), 'NOT_ACTIVE');

  const { open, opened } = gate();
  const { straggler } = await shared.tc.transaction(() => ({
    straggler: opened.then(action.call),
  }));
  open();
  await failure(straggler, 'NOT_ACTIVE');

  await action.call.close();
  await failure(
    shared.tc.transaction(() => action.call()),
    'CLOSED',
  );
  expect(action.try).not.toHaveBeenCalled();
});

test('a bad definition is refused with its cause, and without showing a password', async () => {
  const handlers = { try() {}, confirm() {}, cancel() {} };
  const refusal = async (...args: unknown[]) =>
    (await failure(shared.tc.tcc(...(args as [never, never])), 'INVALID_ARGUMENT')).message;
  expect(await refusal('', handlers)).toContain('name');
  const long = await failure(shared.tc.tcc('n'.repeat(65), handlers), 'LIMIT_EXCEEDED');
  expect(long.message).toContain('at most 64');
  expect(await refusal('a', { ...handlers, cancel: undefined })).toContain('cancel handler');
  expect(await refusal('a', handlers, { fense: {} })).toContain('fense');
  expect(await refusal('a', handlers, { fence: null })).toContain('mysql2/promise');
  expect(await refusal('a', handlers, { fence: 'mysql://u:secret@h/d' })).not.toContain('secret');
});
