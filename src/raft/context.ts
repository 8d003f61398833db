import type { RaftLog } from './log.js';
import type { RaftMessage } from './messages.js';
import type { NodeId, RaftStorage, StateMachine } from './ports.js';
import type { Scheduler } from './scheduler.js';
import type { RaftSettings } from './settings.js';
import type { Store } from './store.js';

type WithoutEnvelope<Message> = Message extends unknown ? Omit<Message, 'from' | 'term'> : never;

type MessageBody = WithoutEnvelope<RaftMessage>;

/** What the parts of one replica share. */
export interface Context {
  readonly id: NodeId;
  readonly settings: RaftSettings;
  readonly scheduler: Scheduler;
  readonly store: Store;
  /** For reading and committing. Entries are added through `store`. */
  readonly log: RaftLog;
  readonly storage: RaftStorage;
  readonly machine: StateMachine;
  /** Sends in the current term, unless another is given. */
  readonly send: (to: NodeId, body: MessageBody, term?: number) => void;
  readonly warn: (message: string) => void;
}
