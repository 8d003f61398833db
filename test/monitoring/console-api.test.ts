/** The console without a browser. test/browser has the page itself. */
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { NeedsAttentionError } from '../../src/client/index.js';
import { History, percentile } from '../../src/console/history.js';
import { recorded, sharedCluster } from '../client/support.js';

const shared = sharedCluster(1);
const JSON_TYPE = { 'content-type': 'application/json' };

/** Unlike fetch, it lets a test choose every header. */
function call(path: string, headers = {}, body?: string) {
  const url = `http://${shared.cluster.nodes[0].httpAddress}${path}`;
  return new Promise((resolve, reject) => {
    request(url, { method: body === undefined ? 'GET' : 'POST', headers }, async (response) => {
      resolve({
        status: response.statusCode,
        headers: response.headers,
        body: await text(response),
      });
    })
      .on('error', reject)
      .end(body);
  });
}

const rollbackOf = (xid, changes = {}) =>
  JSON.stringify({
    xid,
    action: 'ROLLBACK',
    operator: 'Ada',
    reason: 'Stuck',
    branchId: 0,
    ...changes,
  });

test('the page and all that it imports are served, under a policy that allows nothing else', async () => {
  const page = await call('/');
  expect(page.headers['content-security-policy']).toMatch(
    /default-src 'none'.*frame-ancestors 'none'/,
  );
  const paths = new Set([...page.body.matchAll(/"(console\/.*?)"/g)].map(([, path]) => `/${path}`));
  for (const path of paths) {
    const { status, body } = await call(path);
    expect(status, path).toBe(200);
    for (const [, imported] of body.matchAll(/\bfrom ['"](\..*?)['"]/g)) {
      paths.add(new URL(imported, `file://${path}`).pathname);
    }
  }
  expect(paths).toContain('/protocol/transaction-view.js');
  expect((await call('/server/run-node.js')).status).toBe(404);
});

test.each([
  [{ ...JSON_TYPE, origin: 'http://other.test' }, 403],
  [{ ...JSON_TYPE, origin: 'http://127.0.0.1:1' }, 403],
  [{ ...JSON_TYPE, origin: 'null' }, 403],
  [{ ...JSON_TYPE, 'sec-fetch-site': 'cross-site' }, 403],
  [{ ...JSON_TYPE, 'sec-fetch-site': 'same-site' }, 403],
  [{ ...JSON_TYPE, host: 'rebound.test', origin: 'http://rebound.test' }, 421],
  [{ ...JSON_TYPE, host: '127.0.0.1.rebound.test', authorization: 'Bearer any' }, 421],
  [{ 'content-type': 'text/plain; application/json' }, 415],
  [{}, 415],
  [JSON_TYPE, 200],
  [{ ...JSON_TYPE, host: 'localhost:9', origin: 'http://localhost:9' }, 200],
  [{ ...JSON_TYPE, host: '[::1]:9', 'sec-fetch-site': 'same-origin' }, 200],
])('an order with the headers %j gets %i', async (headers, expected) => {
  const { xid } = await shared.tc.begin();
  expect((await call('/api/operate', headers, rollbackOf(xid))).status).toBe(expected);
  expect(await shared.tc.status(xid)).toBe(expected === 200 ? 'rolled-back' : 'active');
});

test.each([
  ['{', 400, /not JSON/],
  ['null', 400, /body: /],
  [rollbackOf('x', { action: 'UNSPECIFIED' }), 400, /action: .*ROLLBACK/],
  [rollbackOf('x', { operator: ' ' }), 400, /Say who/],
  [rollbackOf('x', { branchId: 1.5 }), 400, /branchId: /],
  [rollbackOf('x'), 404, /does not know/],
])('the order %s is refused with %i and its cause', async (body, status, cause) => {
  const answer = await call('/api/operate', JSON_TYPE, body);
  expect(answer).toMatchObject({ status, body: expect.stringMatching(cause) });
});

test('the leader refuses to decide again a transaction whose rollback is stuck', async () => {
  const rollback = () => Promise.reject(new NeedsAttentionError('A row changed.'));
  const tx = await shared.tc.begin();
  await (await recorded(shared.tc, { rollback })).register(tx.xid);
  await tx.rollback();
  await shared.tc.waitFor(tx.xid);
  const order = (action) => call('/api/operate', JSON_TYPE, rollbackOf(tx.xid, { action }));
  const refusal = (cause) => ({ status: 409, body: expect.stringMatching(cause) });
  expect(await order('DECIDE_ROLLBACK')).toMatchObject(refusal(/It takes .*--keep/));
  expect(await order('KEEP')).toMatchObject(refusal(/branch 0 .* but another does/));
  expect(JSON.parse((await order('ROLLBACK')).body).actions).toEqual(['RETRY', 'KEEP', 'FORCE']);
});

test('a percentile lies within its bucket, and past the last bucket at its end', () => {
  expect(percentile([10, 20], [0, 4, 0], 0.5)).toBe(15);
  expect(percentile([10, 20], [2, 2, 0], 0.5)).toBe(10);
  expect(percentile([10, 20], [1, 0, 1], 0.99)).toBe(20);
  expect(percentile([10, 20], [0, 0, 0], 0.5)).toBeUndefined();
});

test("charts show rates by the leader's clock, with a gap where the leader changed", () => {
  const history = new History();
  const times = { bucketsMs: [], transactionTimes: [], commitTimes: [] };
  history.add({ ...times, term: 1, timeMs: 0, committed: 100 }, 0);
  history.add({ ...times, term: 1, timeMs: 2000, committed: 160 }, 1);
  history.add({ ...times, term: 2, timeMs: 3000, committed: 5 }, 2);
  history.add({ ...times, term: 2, timeMs: 4000, committed: 12 }, 3);
  expect(history.intervals.map(({ committed }) => committed)).toEqual([30, undefined, 7]);
});
