import type { TestProject } from 'vitest/node';
import { startDatabaseServer } from './server.js';

declare module 'vitest' {
  export interface ProvidedContext {
    mysqlUrl: string;
  }
}

/** Gives the tests in test/mysql one real server to share. */
export default async function setUp(project: TestProject) {
  const given = process.env.QUORATE_TEST_MYSQL_URL;
  const server = given ? { url: given, stop: undefined } : await startDatabaseServer();
  project.provide('mysqlUrl', server.url);
  return server.stop;
}
