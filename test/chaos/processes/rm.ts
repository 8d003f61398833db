/** An RM: an instance of both banks' resources and of the saga, which TMs call over HTTP. */
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { urlWith } from '../../../src/cli/database-url.js';
import { type SagaContext, XID_HEADER } from '../../../src/client/index.js';
import { Random } from '../../simulator/world/random.js';
import { failureOf } from '../history.js';
import {
  type Bank,
  DeliberateFailure,
  type Order,
  ordersOf,
  type RmName,
  type Transfer,
} from '../transfer.js';
import { breakUndo } from './breakage.js';
import { recordBranches } from './record-branches.js';
import { serve, startService } from './service.js';
import { openTeller, type Teller } from './teller.js';

const { name, serial, plan, history, tc } = await startService();
recordBranches(tc, history);
if (plan.breakage === 'undo') breakUndo(tc);

const random = new Random(plan.seed * 1_000_003 + serial * 100);
const open = (bank: Bank): Promise<Teller> =>
  openTeller(tc, bank, urlWith(plan.databaseUrl, bank), random);
const tellers = { east: await open('east'), west: await open('west') };

function recorded(
  type: 'leg' | 'compensation',
  { id, bank }: Order,
  work: (teller: Teller) => Promise<void>,
): Promise<void> {
  return history.timed(
    () => work(tellers[bank]),
    () => ({ type, id, bank }),
  );
}

async function runSaga(saga: SagaContext, transfer: Transfer): Promise<void> {
  for (const order of ordersOf(transfer)) {
    await saga.step(order.bank, {
      run: ({ idempotencyKey }) =>
        recorded('leg', order, (teller) => teller.step(order, idempotencyKey)),
      compensate: (_result, { stepKey }) =>
        recorded('compensation', order, (teller) => teller.compensate(order, stepKey)),
      retry: { attempts: 2, delayMs: 20, maxDelayMs: 500 },
      timeoutMs: 2000,
    });
  }
  await saga.sleep('linger', transfer.lingerMs);
  if (transfer.intent === 'throw') throw new DeliberateFailure('The saga changed its mind.');
}

async function runLeg(request: IncomingMessage): Promise<void> {
  const order = (await json(request)) as Order;
  const xid = request.headers[XID_HEADER.toLowerCase()];
  await recorded('leg', order, (teller) => tc.join(xid, () => teller.take(order)));
}

const saga = await tc.saga('transfer', runSaga);
const server = createServer((request, response) => {
  void runLeg(request)
    .then(() => null, failureOf)
    .then((failure) => response.end(JSON.stringify(failure)));
});
await once(server.listen(plan.rmPorts[name as RmName], '127.0.0.1'), 'listening');

await serve();
server.close().closeAllConnections();
await saga.close();
await Promise.all(Object.values(tellers).map((teller) => teller.close()));
await tc.close();
