import { fileURLToPath } from 'node:url';

/** The built `quorate` command. */
export const PROGRAM = fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));
