import { promisify } from 'node:util';
import { Server, ServerCredentials, status } from '@grpc/grpc-js';
import { expect, onTestFinished, test } from 'vitest';
import { answerAtLeader } from '../../src/server/admin/admin-service.js';
import { AdminServiceService, OperatorAction } from '../../src/server/admin/wire.js';

test('an order that is refused after a lost leader is not flatly said to have done nothing', async () => {
  // No real leader can be made to die between applying an order and answering it.
  const refusal = { code: status.FAILED_PRECONDITION, details: 'Nothing was done.' };
  const answers = [refusal, { code: status.UNAVAILABLE, details: 'Lost.' }, refusal];
  const leader = new Server();
  onTestFinished(() => leader.forceShutdown());
  leader.addService(AdminServiceService, {
    operateTransaction: (_call, respond) => respond(answers.shift()),
  });
  const bind = promisify(leader.bindAsync.bind(leader));
  const port = await bind('127.0.0.1:0', ServerCredentials.createInsecure());
  const ask = answerAtLeader({
    id: 'n1',
    running: () => ({ replica: { leaderId: 'n2' } }),
    peers: { addressOf: () => `127.0.0.1:${port}` },
  });
  const order = { xid: 'x-1', action: OperatorAction.KEEP, operator: '', reason: '', branchId: 1 };

  await expect(ask('operateTransaction', order)).rejects.toThrow(/^Nothing was done\.$/);
  await expect(ask('operateTransaction', order)).rejects.toThrow('may have taken effect');
});
