/** The web console's side of the HTTP port. It translates to admin calls, and holds no rules. */
import { status } from '@grpc/grpc-js';
import { z } from 'zod';
import type { Order, Reports } from '../../protocol/console.js';
import { ACTIONS } from '../../protocol/transaction-view.js';
import { AdminError } from '../admin/admin-client.js';
import { answerAtLeader, type AdminContext } from '../admin/admin-service.js';
import { detailView } from '../admin/views.js';
import { OperatorAction } from '../admin/wire.js';
import type { NodeConfig } from '../config/load-config.js';
import { parseAddress } from '../config/values.js';
import {
  json,
  type HttpRequest,
  type HttpResponse,
  type Route,
  type Routes,
} from '../http/routes.js';
import { BROWSER_HEADERS, fileRoutes } from './files.js';
import { clusterReport, transactionsReport } from './reports.js';
import { refuseForeignName, refuseOtherSite, refuseUnlessJson } from './same-site.js';

const HTTP_STATUSES = new Map([
  [status.INVALID_ARGUMENT, 400],
  [status.NOT_FOUND, 404],
  [status.FAILED_PRECONDITION, 409],
]);

const orderSchema = z.strictObject({
  xid: z.string(),
  action: z.enum(ACTIONS),
  operator: z.string().trim().min(1, 'Say who you are.'),
  reason: z.string().trim().min(1, 'Say why.'),
  branchId: z.int().nonnegative(),
});

function parseOrder(body: Buffer): Order {
  let value: unknown;
  try {
    value = JSON.parse(body.toString());
  } catch {
    throw new AdminError(status.INVALID_ARGUMENT, 'The body is not JSON.');
  }
  const { data, error } = orderSchema.safeParse(value);
  if (data) return data;
  const faults = error.issues.map(({ path, message }) => `${path.join() || 'body'}: ${message}`);
  throw new AdminError(status.INVALID_ARGUMENT, faults.join(' '));
}

function failure(error: unknown): HttpResponse {
  if (!(error instanceof AdminError)) throw error;
  return json({ error: error.message }, HTTP_STATUSES.get(error.code) ?? 503);
}

export function consoleRoutes(context: AdminContext, config: NodeConfig): Routes {
  const askLeader = answerAtLeader(context);
  const ownName = parseAddress(config.httpAddress).host;

  const api = (answer: (request: HttpRequest) => Promise<HttpResponse>): Route => ({
    access: 'admin',
    async handle(request) {
      const response =
        (config.security.tokens ? undefined : refuseForeignName(request.headers, ownName)) ??
        refuseOtherSite(request.headers) ??
        (await answer(request).catch(failure));
      return { ...response, headers: { ...BROWSER_HEADERS, ...response.headers } };
    },
  });
  const report = <Name extends keyof Reports>(
    name: Name,
    read: (query: URLSearchParams) => Promise<Reports[Name]>,
  ): Routes => ({ [`GET /api/${name}`]: api(({ query }) => read(query).then(json)) });

  return {
    ...fileRoutes(),
    ...report('cluster', () => clusterReport(context)),
    ...report('activity', () => askLeader('showActivity', {})),
    ...report('transactions', () => transactionsReport(context)),
    ...report('transaction', (query) =>
      askLeader('showTransaction', { xid: query.get('xid') ?? '' }).then(detailView),
    ),
    'POST /api/operate': api(async ({ headers, body }) => {
      const refusal = refuseUnlessJson(headers);
      if (refusal) return refusal;
      const { action, operator, ...order } = parseOrder(body);
      const detail = await askLeader('operateTransaction', {
        ...order,
        action: OperatorAction[action],
        operator: `${operator} (console of ${context.id})`,
      });
      return json(detailView(detail));
    }),
  };
}
