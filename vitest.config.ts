import { defineConfig } from 'vitest/config';

const common = {
  // Files share their worker's modules. Loading them anew for each costs minutes of CPU.
  isolate: false,
  setupFiles: ['test/support/hooks.ts'],
  testTimeout: 60_000,
  hookTimeout: 120_000,
  // Tests spend some of their time waiting for processes, so two cores take three workers.
  maxWorkers: 3,
  // Tests start hundreds of processes that stay on loopback. Each would first parse this file.
  env: { NODE_EXTRA_CA_CERTS: '' },
};

/** These weigh the heap, where the garbage of other files would hide a leak. */
const MEMORY_TESTS = 'test/**/*-memory.test.ts';

export default defineConfig({
  test: {
    globalSetup: ['test/support/bundle.ts'],
    projects: [
      {
        test: {
          ...common,
          name: 'core',
          include: ['test/**/*.test.ts'],
          exclude: ['test/mysql/**', 'test/seata-java/**', 'test/browser/**', MEMORY_TESTS],
        },
      },
      { test: { ...common, name: 'memory', include: [MEMORY_TESTS], isolate: true } },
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
