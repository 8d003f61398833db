import { expect, test } from 'vitest';
import { table } from '../../src/cli/output.js';

test('columns line up by the room that their text takes in a terminal', () => {
  const rows = ['绿茶', 'cafe\u0301', 'cocoa'].map((key) => [key, 1]);
  expect(table(rows).split('\n')).toEqual(['绿茶   1', 'cafe\u0301   1', 'cocoa  1']);
});

test('one long value is shown whole, and does not stretch the other rows', () => {
  const long = 'k'.repeat(300);
  const rows = ['KEY', long, 'a'].map((key) => [key, null]);
  expect(table(rows).split('\n')).toEqual(['KEY  -', `${long}  -`, 'a    -']);
});
