import { defineConfig } from 'vitest/config';

/** Apart from the main config, since installing the package needs the npm registry. */
export default defineConfig({
  test: {
    include: ['test/package/*.check.ts'],
    globalSetup: ['test/support/database/global-setup.ts'],
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
});
