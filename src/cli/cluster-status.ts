/** Puts together what each node says about itself. */
import { NodeRole } from '../server/admin/wire.js';
import { channelCredentialsOf } from './credentials.js';
import type { ClusterOptions } from './options.js';
import {
  isAnswer,
  isDenied,
  leaderAmong,
  probe,
  unreachable,
  type Answer,
  type Silence,
} from './remote.js';

interface NodeReport {
  readonly id: string;
  readonly address: string;
  readonly role: string;
  /** These are null for a node that does not answer. */
  readonly term: number | null;
  readonly commitIndex: number | null;
  readonly appliedIndex: number | null;
  readonly snapshotIndex: number | null;
  readonly memoryBytes: number | null;
}

export interface ClusterStatus {
  readonly clusterId: string | null;
  readonly leader: string | null;
  readonly nodes: NodeReport[];
}

function report(
  id: string,
  address: string,
  answer: Answer | undefined,
  denied = false,
): NodeReport {
  const status = answer?.status;
  const role = Object.entries(NodeRole).find(([, value]) => value === status?.role)?.[0];
  return {
    id,
    address,
    role: role?.toLowerCase() ?? (denied ? 'token refused' : 'unreachable'),
    term: status?.term ?? null,
    commitIndex: status?.commitIndex ?? null,
    appliedIndex: status?.appliedIndex ?? null,
    snapshotIndex: status?.snapshotIndex ?? null,
    memoryBytes: status?.memoryBytes ?? null,
  };
}

/** The answer whose list of members is the newest. */
function bestInformed(answers: readonly Answer[]): Answer | undefined {
  const byProgress = answers.toSorted((a, b) => b.status.commitIndex - a.status.commitIndex);
  return leaderAmong(answers) ?? byProgress[0];
}

export async function clusterStatus(options: ClusterOptions): Promise<ClusterStatus> {
  const { endpoints } = options;
  const credentials = channelCredentialsOf(options);
  const results: (Answer | Silence)[] = [];
  const probeAll = async (addresses: readonly string[]): Promise<Answer[]> => {
    const fresh = await Promise.all(addresses.map((address) => probe(address, credentials)));
    results.push(...fresh);
    return fresh.filter(isAnswer);
  };
  const given = await probeAll(endpoints);
  const first = bestInformed(given);
  if (first === undefined) throw unreachable(results);
  const { clusterId } = first.status;
  const stranger = given.find(({ status }) => ![clusterId, ''].includes(status.clusterId));
  if (stranger !== undefined && clusterId !== '') {
    throw new Error(
      `${first.address} and ${stranger.address} belong to different clusters. ` +
        'Give --endpoints the nodes of one.',
    );
  }

  const unasked = first.status.members
    .filter(({ id, address }) => !endpoints.includes(address) && !given.some(isNode(id)))
    .map(({ address }) => address);
  const found = (await probeAll(unasked)).filter(({ status }) =>
    [clusterId, ''].includes(status.clusterId),
  );
  const answers = [...given, ...found];

  const { members } = (bestInformed(answers) ?? first).status;
  const denied = results.filter(isDenied).map(({ address }) => address);
  const outsiders = given.filter((answer) => !members.some(({ id }) => isNode(id)(answer)));
  return {
    clusterId: clusterId || null,
    leader: leaderAmong(answers)?.status.id ?? null,
    nodes: [
      ...members.map(({ id, address }) =>
        report(id, address, answers.find(isNode(id)), denied.includes(address)),
      ),
      ...outsiders
        .filter(({ status }) => status.members.length === 0)
        .map((answer) => report(answer.status.id, answer.address, answer)),
    ],
  };
}

function isNode(id: string): (answer: Answer) => boolean {
  return ({ status }) => status.id === id;
}
