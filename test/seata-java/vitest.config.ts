import { defineConfig } from 'vitest/config';

/** Apart from the main config, so that `npm test` needs no Java. */
export default defineConfig({
  test: {
    include: ['test/seata-java/*.test.ts'],
    setupFiles: ['test/support/hooks.ts'],
    globalSetup: ['test/support/database/global-setup.ts'],
    // Both files ask Maven for the same libraries.
    fileParallelism: false,
    testTimeout: 90_000,
    // Java's exceptions are compared as text, and the cause is at the end.
    chaiConfig: { truncateThreshold: 0 },
    hookTimeout: 120_000,
  },
});
