import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    testTimeout: 60_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
    projects: [
      {
        extends: true,
        test: {
          name: 'core',
          include: ['test/**/*.test.ts'],
          exclude: ['test/mysql/**', 'test/seata-java/**', 'test/browser/**'],
        },
      },
      {
        extends: true,
        test: {
          name: 'mysql',
          include: ['test/mysql/**/*.test.ts'],
          globalSetup: ['test/support/database/global-setup.ts'],
        },
      },
    ],
  },
});
