import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { isAlive, quorate, scratchFolder } from '../support/cli.js';

test('the demo commits and rolls back through two dead leaders, and leaves nothing behind', async () => {
  const temporary = scratchFolder();
  const { code, stdout, stderr } = await quorate(['demo'], { env: { TMPDIR: temporary } });
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toContain('Committed. Alice has 900 and Bob has 1100.');
  expect(stdout).toContain('Rolled back, in both places. Alice has 900 and Bob has 1100.');
  const killed = [...stdout.matchAll(/kill -9 (\d+)/g)].map(([, pid]) => isAlive(Number(pid)));
  expect(killed).toEqual([false, false]);
  expect(stdout.match(/a pause of \d+ ms/g)).toHaveLength(2);
  expect(readdirSync(temporary)).toEqual([]);
});
