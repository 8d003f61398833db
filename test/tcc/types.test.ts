import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { typeErrors } from '../support/type-errors.js';

test('the types of arguments, results and the connection are inferred', () => {
  expect(typeErrors(new URL('types.ts', import.meta.url))).toEqual([]);
});

test('importing the SDK loads no database driver', async () => {
  const entry = new URL('../../dist/src/client/index.js', import.meta.url);
  const script = `import(${JSON.stringify(entry)}).then(() => console.log(Object.keys(require.cache).join()))`;
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', script]);
  expect(stdout).toContain('grpc-js');
  expect(stdout).not.toContain('mysql2');
});
