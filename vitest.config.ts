import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // Tests spend some of their time waiting for processes, so two cores take three workers.
    maxWorkers: 3,
    // Tests start hundreds of processes that stay on loopback. Each would first parse this file.
    env: { NODE_EXTRA_CA_CERTS: '' },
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
