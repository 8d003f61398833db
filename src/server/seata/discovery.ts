/** What a client with `registry.type=raft` asks over HTTP: who leads, and when that changes. */
import { EventEmitter, once } from 'node:events';
import type { Replica } from '../../raft/replica.js';
import { parseAddress } from '../config/values.js';
import {
  json,
  type Handler,
  type HttpRequest,
  type HttpResponse,
  type Route,
  type Routes,
} from '../http/routes.js';

const GROUP = 'default';
/** The client gives up on a watch after 30 seconds. */
const WATCH_MS = 25_000;
/**
 * Two kinds of node send their watchers elsewhere: one that is cut off, which would never hear of a
 * change, and the leader, since a client whose watch dies with it sleeps for a second.
 */
const BRIEF_WATCH_MS = 250;

type Membership = Pick<Replica, 'term' | 'leaderId' | 'members'>;

/** The client discards a listing that has a field it does not know. */
interface Listing {
  readonly storeMode: 'raft';
  readonly term: number;
  readonly nodes: readonly object[];
}

/** Undefined if no member has a Seata port. */
export function listNodes(
  selfId: string,
  membership: Membership,
  useHttpPort = true,
): Listing | undefined {
  const { term, leaderId } = membership;
  const doors = membership.members.flatMap(({ id, role, attributes }) => {
    const { seataAddress, httpAddress } = attributes;
    return seataAddress ? [{ id, role, seataAddress, httpAddress }] : [];
  });
  // The client sends everything to the one called LEADER, and cannot do without one. Any node will
  // do, since each forwards requests and holds them through an election.
  const chosen =
    doors.find(({ id }) => id === leaderId) ?? doors.find(({ id }) => id === selfId) ?? doors[0];
  if (!chosen) return undefined;
  const nodes = doors.map(({ id, role, seataAddress, httpAddress }) => ({
    group: GROUP,
    role: id === chosen.id ? 'LEADER' : role === 'voter' ? 'FOLLOWER' : 'LEARNER',
    control: parseAddress((useHttpPort ? httpAddress : undefined) ?? seataAddress),
    transaction: parseAddress(seataAddress),
    metadata: {},
  }));
  // A stand-in is listed under an earlier term, so that the next watch brings the real leader.
  return { storeMode: 'raft', term: leaderId === undefined ? Math.max(term - 1, 0) : term, nodes };
}

/** Seata's clients have no token to show. */
const open = (handle: Handler): Route => ({ access: 'public', handle });

export class Discovery {
  readonly routes: Routes = {
    'GET /metadata/v1/cluster': open(() => {
      const listing = this.#listing();
      return listing ? json(listing) : this.#unavailable();
    }),
    'POST /metadata/v1/watch': open((request) => this.#watch(request)),
    // A client that was given a user name insists on logging in, though nothing here needs it.
    'POST /api/v1/auth/login': open(() => json({ code: '200', data: 'Bearer none' })),
  };

  readonly #selfId: string;
  readonly #membership: () => Membership | undefined;
  readonly #useHttpPort: boolean;
  readonly #changes = new EventEmitter().setMaxListeners(0);
  #announced = '';

  /**
   * `membership` gives undefined while the node is not part of a cluster. Without `useHttpPort`,
   * clients are told to ask on the Seata port.
   */
  constructor(selfId: string, membership: () => Membership | undefined, useHttpPort = true) {
    this.#useHttpPort = useHttpPort;
    this.#selfId = selfId;
    this.#membership = membership;
  }

  /** Call it whenever the term, the leader or the members may have changed. */
  refresh(): void {
    const listing = JSON.stringify(this.#listing() ?? null);
    if (listing === this.#announced) return;
    this.#announced = listing;
    this.#changes.emit('change');
  }

  #listing(): Listing | undefined {
    const membership = this.#membership();
    return membership && listNodes(this.#selfId, membership, this.#useHttpPort);
  }

  #unavailable(): HttpResponse {
    const error = this.#membership()
      ? 'No node has a Seata port. Set seataListen on each.'
      : 'This node is not part of a cluster yet.';
    return json({ error }, 503);
  }

  /** 200 tells the client to fetch the listing again. After anything else it watches again at once. */
  async #watch({ body, signal }: HttpRequest): Promise<HttpResponse> {
    const knownTerm = Number(new URLSearchParams(body.toString()).get(GROUP));
    if ((this.#listing()?.term ?? 0) > knownTerm) return { status: 200 };
    const { leaderId, members = [] } = this.#membership() ?? {};
    const leadsOthers = leaderId === this.#selfId && members.length > 1;
    const waitMs = leaderId === undefined || leadsOthers ? BRIEF_WATCH_MS : WATCH_MS;
    const over = new AbortController();
    const timer = setTimeout(() => over.abort(), waitMs);
    signal.addEventListener('abort', () => over.abort());
    const changed = await once(this.#changes, 'change', { signal: over.signal }).then(
      () => true,
      () => false,
    );
    clearTimeout(timer);
    return { status: changed ? 200 : 304 };
  }
}
