import type { TestProject } from 'vitest/node';
import { ScratchCluster } from '../../../src/cli/local/local-cluster.js';
import { PROGRAM } from '../program.js';
import { startDatabaseServer } from './server.js';

declare module 'vitest' {
  export interface ProvidedContext {
    mysqlUrl: string;
    sharedEndpoints: string[];
  }
}

/** Gives the tests in test/mysql one real database server and one node to share. */
export default async function setUp(project: TestProject) {
  const given = process.env.QUORATE_TEST_MYSQL_URL;
  const server = given ? { url: given, stop: undefined } : await startDatabaseServer();
  const cluster = new ScratchCluster({ program: PROGRAM });
  const stop = async () => void (await Promise.all([cluster.stop(), server.stop?.()]));
  try {
    await cluster.create(1);
  } catch (error) {
    await stop();
    throw error;
  }
  project.provide('mysqlUrl', server.url);
  project.provide('sharedEndpoints', [...cluster.endpoints]);
  return stop;
}
