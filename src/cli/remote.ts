/** Talks to a running cluster through any of its nodes. */
import { connectionFault, type Credentials, isDenial } from '../protocol/credentials.js';
import {
  callAdmin,
  type AdminError,
  type AdminMethod,
  type AdminRequest,
  type AdminResponse,
} from '../server/admin/admin-client.js';
import { NodeRole, type NodeStatusResponse } from '../server/admin/wire.js';
import { channelCredentialsOf } from './credentials.js';
import type { ClusterOptions } from './options.js';
import { programName } from './output.js';

const PROBE_TIMEOUT_MS = 2000;
/** Longer, since the first good answer ends the wait. */
const CHOICE_TIMEOUT_MS = 5000;
/** Longer than a node goes on trying, so that its reason reaches the user. */
const CALL_TIMEOUT_MS = 20_000;

export interface Answer {
  readonly address: string;
  readonly status: NodeStatusResponse;
}

export interface Silence {
  readonly address: string;
  readonly error: AdminError;
}

/** Asks one node about itself. */
export function probe(
  address: string,
  credentials: Credentials,
  timeoutMs = PROBE_TIMEOUT_MS,
): Promise<Answer | Silence> {
  return callAdmin(address, 'nodeStatus', {}, timeoutMs, credentials).then(
    (status) => ({ address, status }),
    (error: unknown) => ({ address, error: error as AdminError }),
  );
}

export const isAnswer = (result: Answer | Silence): result is Answer => 'status' in result;

export const isDenied = (result: Answer | Silence): result is Silence =>
  !isAnswer(result) && isDenial(result.error.code);

/** Says why no node gave an answer. */
export function unreachable(results: readonly (Answer | Silence)[]): Error {
  const denied = results.find(isDenied);
  if (denied) {
    return new Error(
      `UNAUTHENTICATED at ${denied.address}. ${denied.error.message} ` +
        'Give an admin token with --token, --token-file or QUORATE_TOKEN.',
    );
  }
  for (const result of results) {
    const fault = isAnswer(result) ? '' : connectionFault(result.error.message);
    if (!fault.includes('TLS')) continue;
    return new Error(
      `Cannot connect to ${result.address}: ${fault}. Check --tls, --tls-ca and --tls-server-name, ` +
        'and that this is a client port.',
    );
  }
  return new Error(
    `No Quorate node answers at ${results.map(({ address }) => address).join(', ')}. Give the ` +
      `client addresses of a running cluster with --endpoints, or start one with ` +
      `"${programName()} cluster up".`,
  );
}

/** The first node that knows a leader, or failing that the best of those that answer. */
export async function chooseNode(
  endpoints: readonly string[],
  credentials: Credentials,
): Promise<string> {
  const probes = endpoints.map((address) => probe(address, credentials, CHOICE_TIMEOUT_MS));
  const led = new Promise<Answer>((resolve) => {
    for (const pending of probes) {
      void pending.then((result) => {
        if (isAnswer(result) && result.status.leaderId) resolve(result);
      });
    }
  });
  const all = Promise.all(probes);
  const fallback = all.then((results) => {
    const answers = results.filter(isAnswer);
    return answers.find(({ status }) => status.role !== NodeRole.WAITING) ?? answers[0];
  });
  const answer = await Promise.race([led, fallback]);
  if (answer === undefined) throw unreachable(await all);
  return answer.address;
}

export async function askCluster<Method extends AdminMethod>(
  options: ClusterOptions,
  method: Method,
  request: AdminRequest<Method>,
): Promise<AdminResponse<Method>> {
  const credentials = channelCredentialsOf(options);
  const address = await chooseNode(options.endpoints, credentials);
  return callAdmin(address, method, request, CALL_TIMEOUT_MS, credentials);
}

/** The node that leads in the newest term that any of them has seen. */
export function leaderAmong(answers: readonly Answer[]): Answer | undefined {
  const newestTerm = Math.max(...answers.map(({ status }) => status.term));
  return answers.find(
    ({ status }) => status.role === NodeRole.LEADER && status.term === newestTerm,
  );
}
