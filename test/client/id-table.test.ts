import { expect, test } from 'vitest';
import { IdTable } from '../../src/client/connection/id-table.js';

test('items that stay are found, in order, while many others come and go around them', () => {
  const table = new IdTable<{ id: number }>();
  const kept: { id: number }[] = [];
  const gone: number[] = [];
  for (let count = 0; count < 30_000; count++) {
    const item = { id: table.nextId() };
    table.add(item);
    if (count % 7 === 0) {
      kept.push(item);
    } else {
      table.delete(item);
      gone.push(item.id);
    }
  }
  expect([table.size, table.values()]).toEqual([kept.length, kept]);
  expect(kept.filter((item) => table.get(item.id) !== item)).toEqual([]);
  expect(gone.filter((id) => table.get(id))).toEqual([]);
});
