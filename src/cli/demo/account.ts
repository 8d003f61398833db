import type { Client } from '../../client/index.js';

export const OPENING_BALANCE = 1000;

/** One owner's money, in a resource of its own. */
export interface Account {
  /** Where it is kept, for the audience. */
  readonly place: string;
  /** Changes the balance in the current transaction. Fails with LOCK_CONFLICT if another has. */
  add(amount: number): Promise<void>;
  balance(): Promise<number>;
}

export type OpenAccount = (client: Client, owner: string) => Promise<Account>;
