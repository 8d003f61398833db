import assert from 'node:assert/strict';
import type { Coordinator } from '../../src/coordinator/coordinator.js';
import { entriesOf } from '../../src/coordinator/saga.js';
import type { NodeId } from '../../src/raft/ports.js';
import type { CoordinatorNode } from '../../src/server/node/coordinator-node.js';

/** Describing a state is costly, so replicas are compared at every so many entries. */
const COMPARE_EVERY = 10;

/** The live state as text. It is not made from a snapshot, which is itself under test. */
export function describeState(coordinator: Coordinator): string {
  const lines = [`time ${coordinator.nowMs}, ${coordinator.branchBytes} bytes`];
  lines.push(`${coordinator.sagas.endedBytes} bytes of ended sagas`);
  for (const {
    id,
    requestKey,
    deadlineMs,
    phase,
    branches,
    saga,
  } of coordinator.transactions.values()) {
    const decision = phase.kind === 'decided' ? phase.outcome : phase.kind;
    lines.push(`transaction ${id} ${requestKey} ${deadlineMs} ${decision}`);
    if (saga) {
      const journal = entriesOf(saga.journal).map(
        ({ kind, step, data }) => `${kind} ${step} ${data}`,
      );
      lines.push(`  saga ${saga.key} ${saga.token} ${saga.claimKey} ${saga.result} ${journal}`);
    }
    for (const branch of branches) {
      const keys = branch.locks.map((group) => `${group.scope}:${group.keys.join()}`).join();
      lines.push(
        `  branch ${branch.id} ${branch.resource} ${branch.clientId} ${branch.requestKey} ` +
          `${branch.state} ${branch.mustReport} ${branch.releaseLocksOnCommit} ` +
          `${branch.data.length} ${branch.stall?.error} ${branch.override} ${keys}`,
      );
    }
  }
  const locks = [];
  for (const { scope, key, transactionId } of coordinator.locks.entries()) {
    locks.push(`lock ${scope}:${key} ${transactionId}`);
  }
  return [...lines, ...locks.sort()].join('\n');
}

/** Checks that replicas which have applied the same entries hold the same, sound state. */
export class StateChecker {
  readonly #states = new Map<number, string>();
  readonly #seenIndex = new WeakMap<CoordinatorNode, number>();

  observe(id: NodeId, node: CoordinatorNode): void {
    const index = node.replica.appliedIndex;
    if (index % COMPARE_EVERY !== 0 || this.#seenIndex.get(node) === index) return;
    this.#seenIndex.set(node, index);
    this.compare(id, node);
  }

  compare(id: NodeId, { replica, coordinator }: CoordinatorNode): void {
    const state = describeState(coordinator);
    const known = this.#states.get(replica.appliedIndex);
    if (known === undefined) {
      this.#states.set(replica.appliedIndex, state);
      checkLockTable(coordinator);
    } else if (state !== known) {
      assert.fail(
        `${id} differs from another replica after entry ${replica.appliedIndex}:\n` +
          `${state}\n--- where the other had\n${known}`,
      );
    }
  }
}

/** Each key that a branch lists is held by its transaction alone, and no other key is held. */
function checkLockTable({ transactions, locks }: Coordinator): void {
  const listed = new Set<string>();
  for (const { id, branches } of transactions.values()) {
    for (const { scope, keys } of branches.flatMap((branch) => branch.locks)) {
      for (const key of keys) {
        assert.ok(
          locks.holder(scope, key) === id,
          `transaction ${id} does not hold its key ${key}`,
        );
        listed.add(`${scope}:${key}`);
      }
    }
  }
  assert.ok(listed.size === locks.size, 'a lock is held that no branch lists');
}
