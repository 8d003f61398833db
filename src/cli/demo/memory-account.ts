import { required } from '../../common/assert.js';
import { OPENING_BALANCE, type OpenAccount } from './account.js';

/** Works as AT mode does: it writes in phase one, under a global lock, and undoes on rollback. */
export const openMemoryAccount: OpenAccount = async (client, owner) => {
  let balance = OPENING_BALANCE;
  // Phase two may come twice, so each branch's change is forgotten once it is dealt with.
  const changes = new Map<number, number>();
  const resource = await client.resource(`bank-of-${owner}`, {
    commit: ({ branchId }) => changes.delete(branchId),
    rollback({ branchId }) {
      balance -= changes.get(branchId) ?? 0;
      changes.delete(branchId);
    },
  });
  return {
    place: `the in-memory resource ${resource.name}`,
    async add(amount) {
      const xid = required(client.xid, 'the current transaction');
      const { branchId } = await resource.register(xid, { locks: [`account:${owner}`] });
      changes.set(branchId, amount);
      balance += amount;
    },
    balance: () => Promise.resolve(balance),
  };
};
