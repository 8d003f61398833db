// What becomes of a call that is under way when its port closes.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { AdminServiceService } from '../../src/server/admin/wire.js';
import { GrpcPort } from '../../src/server/grpc/port.js';
import { freePorts } from '../support/cli.js';
import { eventually } from '../support/eventually.js';

const MEMBERS = { leaderId: 'n1', members: [] };

async function callUnderWay() {
  const number = await freePorts();
  const port = new GrpcPort({ grpc: {}, certificate: undefined, maxSockets: 10 });
  let respond;
  port.server.addService(AdminServiceService, { listMembers: (_call, done) => (respond = done) });
  await port.listen({ host: '127.0.0.1', port: number }, '--listen');
  const answer = callAdmin(`127.0.0.1:${number}`, 'listMembers', {}, 30_000).catch((e) => e);
  await eventually(() => respond !== undefined);
  return { port, answer, respond };
}

test('it gets its answer, and the port then closes without waiting out the grace', async () => {
  const { port, answer, respond } = await callUnderWay();
  const closed = port.close(3_600_000);
  await nextTurn();
  respond(null, MEMBERS);
  expect(await answer).toEqual(MEMBERS);
  await closed;
});

test('if it outlasts the grace, it fails as one that may be tried again', async () => {
  const { port, answer } = await callUnderWay();
  await port.close(1);
  expect(await answer).toMatchObject({ transient: true });
});
