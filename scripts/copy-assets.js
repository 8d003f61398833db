// Puts the console's page, style and icon beside its compiled scripts.
import { cpSync } from 'node:fs';

cpSync(
  new URL('../src/console', import.meta.url),
  new URL('../dist/src/console', import.meta.url),
  {
    recursive: true,
    filter: (path) => !/\.(ts|json)$/.test(path),
  },
);
