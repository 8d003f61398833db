import { setImmediate as nextTurn } from 'node:timers/promises';

/** How long a scan keeps the leader from its other work. */
const TURN_MS = 2;
const ITEMS_PER_LOOK_AT_CLOCK = 64;

/** Visits items until `visit` returns false. The state may move on between turns. */
export async function scan<Item>(
  items: Iterable<Item>,
  visit: (item: Item) => boolean,
): Promise<void> {
  let count = 0;
  let turnEndsAtMs = performance.now() + TURN_MS;
  for (const item of items) {
    if (!visit(item)) return;
    if (++count % ITEMS_PER_LOOK_AT_CLOCK !== 0 || performance.now() < turnEndsAtMs) continue;
    await nextTurn();
    turnEndsAtMs = performance.now() + TURN_MS;
  }
}
