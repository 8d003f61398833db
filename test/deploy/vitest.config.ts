import { defineConfig } from 'vitest/config';

/** Apart from the main config, so that `npm test` needs no validator. */
export default defineConfig({
  test: { include: ['test/deploy/*.check.ts'], testTimeout: 600_000 },
});
