/** Talks to a running cluster through any of its nodes. */
import {
  callAdmin,
  type AdminMethod,
  type AdminRequest,
  type AdminResponse,
} from '../server/admin/admin-client.js';
import { NodeRole, type NodeStatusResponse } from '../server/admin/wire.js';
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

/** Asks one node about itself. Gives undefined if it does not answer. */
export function probe(address: string, timeoutMs = PROBE_TIMEOUT_MS): Promise<Answer | undefined> {
  return callAdmin(address, 'nodeStatus', {}, timeoutMs).then(
    (status) => ({ address, status }),
    () => undefined,
  );
}

export async function probeAll(
  addresses: readonly string[],
  timeoutMs?: number,
): Promise<Answer[]> {
  const answers = await Promise.all(addresses.map((address) => probe(address, timeoutMs)));
  return answers.filter((answer) => answer !== undefined);
}

export function unreachable(endpoints: readonly string[]): Error {
  return new Error(
    `No Quorate node answers at ${endpoints.join(', ')}. Give the client addresses of a running ` +
      `cluster with --endpoints, or start one with "${programName()} cluster up".`,
  );
}

/** The first node that knows a leader, or failing that the best of those that answer. */
export async function chooseNode(endpoints: readonly string[]): Promise<string> {
  const probes = endpoints.map((address) => probe(address, CHOICE_TIMEOUT_MS));
  const led = new Promise<Answer>((resolve) => {
    for (const pending of probes) {
      void pending.then((answer) => {
        if (answer?.status.leaderId) resolve(answer);
      });
    }
  });
  const fallback = Promise.all(probes).then((all) => {
    const answers = all.filter((answer) => answer !== undefined);
    return answers.find(({ status }) => status.role !== NodeRole.WAITING) ?? answers[0];
  });
  const answer = await Promise.race([led, fallback]);
  if (answer === undefined) throw unreachable(endpoints);
  return answer.address;
}

export async function askCluster<Method extends AdminMethod>(
  endpoints: readonly string[],
  method: Method,
  request: AdminRequest<Method>,
): Promise<AdminResponse<Method>> {
  return callAdmin(await chooseNode(endpoints), method, request, CALL_TIMEOUT_MS);
}

/** The node that leads in the newest term that any of them has seen. */
export function leaderAmong(answers: readonly Answer[]): Answer | undefined {
  const newestTerm = Math.max(...answers.map(({ status }) => status.term));
  return answers.find(
    ({ status }) => status.role === NodeRole.LEADER && status.term === newestTerm,
  );
}
