import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import {
  type Branch,
  type Client,
  connect,
  type ConnectOptions,
  QuorateError,
  type ResourceHandlers,
  type ResourceOptions,
} from '../../src/client/index.js';
import { startCluster, type TestCluster } from '../support/cluster.js';

export const LONG_MS = 40_000;

/** One cluster for a whole file, and a client of it. Both are there once the tests run. */
export function sharedCluster(nodes: number) {
  const shared = {} as { cluster: TestCluster; tc: Client };
  beforeAll(async () => {
    shared.cluster = await startCluster({ nodes });
    shared.tc = await connect(shared.cluster.endpoints);
  });
  afterAll(() => shared.tc?.close());
  return shared;
}

/** A client that is closed when the test ends. */
export async function clientOf(endpoints: string | readonly string[], options?: ConnectOptions) {
  const client = await connect(endpoints, { connectTimeoutMs: LONG_MS, ...options });
  onTestFinished(() => client.close());
  return client;
}

let lastName = 0;
export const uniqueName = () => `resource-${++lastName}`;

/** A resource that notes each handler call in `calls`, as `commit:DATA` or `rollback:DATA`. */
export async function recorded(
  client: Client,
  setup: Partial<ResourceHandlers> & ResourceOptions & { name?: string } = {},
) {
  const { name = uniqueName(), commit, rollback, ...options } = setup;
  const calls: string[] = [];
  const handler = (kind: string, then?: (branch: Branch) => unknown) => (branch: Branch) => {
    calls.push(typeof branch.data === 'string' ? `${kind}:${branch.data}` : kind);
    return then?.(branch);
  };
  const handlers = { commit: handler('commit', commit), rollback: handler('rollback', rollback) };
  return Object.assign(await client.resource(name, handlers, options), { calls });
}

export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

/** Expects a QuorateError with this code, and returns it. */
export async function failure(promise: Promise<unknown>, code: string): Promise<QuorateError> {
  const error = await promise.then(
    () => expect.unreachable(`expected ${code}`),
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(QuorateError);
  expect(error.code, error.message).toBe(code);
  return error;
}

/** Resolves once the leader has seen everything that this client has sent so far. */
export async function barrier(client: Client) {
  await (await client.begin()).commit();
}
