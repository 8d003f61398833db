import { defineConfig } from 'vitest/config';

const common = {
  testTimeout: 60_000,
  hookTimeout: 120_000,
  // Tests spend some of their time waiting for processes, so two cores take three workers.
  maxWorkers: 3,
  // Tests start hundreds of processes that stay on loopback. Each would first parse this file.
  env: { NODE_EXTRA_CA_CERTS: '' },
};

export default defineConfig({
  test: {
    globalSetup: ['test/support/bundle.ts'],
    projects: [
      {
        test: {
          ...common,
          name: 'core',
          include: ['test/**/*.test.ts'],
          exclude: ['test/mysql/**', 'test/seata-java/**', 'test/browser/**'],
        },
      },
      {
        test: {
          ...common,
          name: 'mysql',
          include: ['test/mysql/**/*.test.ts'],
          globalSetup: ['test/support/database/global-setup.ts'],
        },
      },
    ],
  },
});
