// Makes a fresh clone runnable. It imports nothing that needs installing.
import { existsSync, statSync } from 'node:fs';
import { run } from './run.js';

// npm writes this file at the end of every install.
const installRecord = 'node_modules/.package-lock.json';
const installed =
  existsSync(installRecord) &&
  existsSync('node_modules/typescript') &&
  statSync(installRecord).mtimeMs >= statSync('package-lock.json').mtimeMs;

if (!installed) {
  console.error('Installing dependencies...');
  run('npm', ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund']);
}
await import('./build.js');
