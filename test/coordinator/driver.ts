import { Coordinator } from '../../src/coordinator/coordinator.js';
import { decodeBatch, encodeBatch } from '../../src/coordinator/entry-codec.js';

export const CLUSTER_ID = '00112233aabbccdd';

export function registerCommand(transactionId, keys, options = {}) {
  return {
    kind: 'register',
    transactionId,
    resource: 'stock',
    clientId: 'client',
    requestKey: '',
    locks: [{ scope: 'shop', keys }],
    data: Buffer.alloc(0),
    releaseLocksOnCommit: false,
    mustReport: false,
    ...options,
  };
}

/** A coordinator whose every command goes through the log's encoding, on a clock that tests move. */
export class Driver {
  coordinator = new Coordinator();
  nowMs = Date.UTC(2026, 0, 1);

  constructor() {
    this.apply({ kind: 'adopt', clusterId: CLUSTER_ID });
  }

  apply(command) {
    const { commands, timeMs } = decodeBatch(
      encodeBatch({ timeMs: this.nowMs, commands: [command] }),
    );
    return this.coordinator.apply(commands[0], timeMs);
  }

  begin({ timeoutMs = 60_000, requestKey = '' } = {}) {
    return this.apply({ kind: 'begin', name: 'test', timeoutMs, requestKey }).id;
  }

  /** Returns the branch id, or why there is none. */
  register(transactionId, keys, options) {
    const result = this.apply(registerCommand(transactionId, keys, options));
    return result.id ?? result.kind;
  }

  report(transactionId, branchId, result, data) {
    return this.apply({ kind: 'report', transactionId, branchId, result, data }).kind;
  }

  commit(transactionId) {
    this.apply({ kind: 'commit', transactionId });
    return this.status(transactionId);
  }

  rollback(transactionId) {
    this.apply({ kind: 'rollback', transactionId });
    return this.status(transactionId);
  }

  finish(transactionId, branchId) {
    return this.apply({ kind: 'finish-branch', transactionId, branchId }).kind;
  }

  operate(transactionId, action) {
    return this.apply({ kind: 'operate', transactionId, action }).kind;
  }

  status(transactionId) {
    return this.coordinator.standing(transactionId).status;
  }

  holder(key) {
    return this.coordinator.locks.holder('shop', key);
  }
}

export function loadSnapshot(chunks) {
  const coordinator = new Coordinator();
  const loading = coordinator.restore();
  for (const chunk of chunks) loading.add(chunk);
  loading.finish();
  return coordinator;
}
