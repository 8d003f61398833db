import { fileURLToPath } from 'node:url';

/** The built `quorate` command, or the bundle of it that `npm test` makes with bundle.ts. */
export const PROGRAM =
  process.env.BUNDLED_QUORATE ??
  fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));
