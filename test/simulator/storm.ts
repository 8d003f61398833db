import type { NodeId } from '../../src/raft/ports.js';
import type { Replica } from '../../src/raft/replica.js';
import type { CoordinatorCluster } from './coordinator-cluster.js';
import type { Profile } from './profile.js';
import { attributesOf } from './world/cluster.js';
import { CALM, type Packet, type Weather } from './world/network.js';

const MAX_MEMBERS = 5;

/** Injects faults, and changes the cluster as an operator would, until it is told to stop. */
export class Storm {
  readonly #cluster: CoordinatorCluster;
  readonly #profile: Profile;
  readonly #clientIds: readonly string[];
  #raging = true;
  #lastAmbushedTerm = 0;
  #partitionCount = 0;

  readonly #faults: Record<string, () => void> = {
    crash: () => this.#crash(this.#victim()),
    'power cut': () => {
      if (!this.#cluster.random.chance(0.3)) return;
      for (const id of this.#cluster.runningIds) this.#crash(id);
    },
    pause: () => this.#pause(this.#victim()),
    isolation: () => this.#isolate(this.#victim()),
    partition: () => {
      const side = this.#cluster.random.some(this.#cluster.ids);
      this.#partition(() => this.#cluster.isolate(...side));
    },
    'one-way partition': () => {
      const { network, random } = this.#cluster;
      const id = this.#victim();
      const sides = [[id], this.#cluster.others(id)];
      if (random.chance(0.5)) sides.reverse();
      this.#partition(() => network.cutOneWay(sides[0]!, sides[1]!));
    },
    'partial partition': () => {
      const { network, random, ids } = this.#cluster;
      const everyone = [...ids, ...this.#clientIds];
      this.#partition(() => network.cut([this.#victim()], random.some(everyone)));
    },
    'bad weather': () => (this.#cluster.network.weather = this.#drawWeather()),
    'broken connection': () => {
      const id = this.#victim();
      for (const peerId of this.#cluster.random.some(this.#cluster.others(id))) {
        this.#cluster.breakConnection(id, peerId);
      }
    },
    'broken sessions': () => {
      const { random, sessions } = this.#cluster;
      for (const session of random.some([...sessions])) session.break(random.pick([0, 200]));
    },
    'stalled disk': () => {
      const { disk } = this.#cluster.machine(this.#victim());
      disk.hold();
      this.#later(this.#outageMs(), () => disk.release());
    },
    'clock jump': () => {
      if (!this.#profile.skewsClocks) return;
      this.#cluster.machine(this.#victim()).skew.wallOffsetMs += this.#drawOffsetMs();
    },
    transfer: () =>
      this.#administer((replica) => {
        const { random, ids } = this.#cluster;
        replica.transferLeadership(random.pick([undefined, random.pick(ids)]), ({ kind }) => {
          if (kind === 'done') this.#cluster.count('transfer done');
        });
      }),
    snapshot: () => {
      const { life } = this.#cluster.machine(this.#victim());
      life?.process.run(() => life.program.replica.snapshotNow(() => {}));
    },
    'member add': () => this.#administer((replica) => this.#addMember(replica)),
    'member remove': () =>
      this.#administer((replica) => {
        replica.removeMember(this.#cluster.random.pick(replica.members).id, ({ kind }) => {
          if (kind === 'done') this.#cluster.count('member removed');
        });
      }),
    'member update': () =>
      this.#administer((replica) => {
        const { id } = this.#cluster.random.pick(replica.members);
        replica.updateMember(id, { address: `${id}:${this.#cluster.clock.nowMs}` }, () => {});
      }),
  };

  constructor(cluster: CoordinatorCluster, profile: Profile, clientIds: readonly string[]) {
    this.#cluster = cluster;
    this.#profile = profile;
    this.#clientIds = clientIds;
    const { random } = cluster;
    cluster.network.weather = { ...CALM, delayMs: () => random.between(1, profile.networkDelayMs) };
    cluster.onPacket = (packet) => this.#ambush(packet);
    for (const id of cluster.ids) this.#equip(id);
    const names = Object.keys(this.#faults);
    this.#strike([random.pick(names), ...random.some(names)]);
  }

  /** Ends every fault, and restarts the nodes that are down. */
  stop(): void {
    const cluster = this.#cluster;
    cluster.trace?.('the storm ends');
    this.#raging = false;
    cluster.onPacket = undefined;
    cluster.network.heal();
    cluster.network.weather = CALM;
    for (const machine of cluster.machines.values()) {
      machine.disk.latencyMs = () => 1;
      machine.life?.process.resume();
      machine.disk.release();
    }
    cluster.startAll();
  }

  #strike(names: readonly string[]): void {
    const cluster = this.#cluster;
    this.#later(cluster.random.between(0, 2 * this.#profile.faultEveryMs), () => {
      const name = cluster.random.pick(names);
      cluster.trace?.(`fault: ${name}`);
      cluster.count(`fault: ${name}`);
      this.#faults[name]!();
      this.#strike(names);
    });
  }

  /** The worst moments are around elections, and a fault at a random time seldom finds one. */
  #ambush({ message }: Packet): void {
    const { random } = this.#cluster;
    const { from, term } = message;
    if (message.kind === 'vote-reply' && message.granted) {
      if (!random.chance(this.#profile.ambushOdds)) return;
      this.#later(0, () => this.#crash(from, 0));
    } else if (message.kind === 'append' && term > this.#lastAmbushedTerm) {
      this.#lastAmbushedTerm = term;
      if (!random.chance(this.#profile.ambushOdds)) return;
      // Two leaders in a row that keep an entry to themselves set up the Raft paper's Figure 8.
      if (random.chance(0.75)) this.#isolate(from);
      else this.#later(random.between(0, 30), () => this.#crash(from));
    }
  }

  /** The leader half of the time. */
  #victim(): NodeId {
    const { random, activeIds } = this.#cluster;
    return (random.chance(0.5) ? this.#cluster.leaderId() : undefined) ?? random.pick(activeIds);
  }

  #crash(id: NodeId, downMs = this.#outageMs()): void {
    const cluster = this.#cluster;
    if (!cluster.machine(id).life) return;
    const { random } = cluster;
    cluster.crash(id, { keepUnsynced: random.chance(0.3), noticed: random.chance(0.6) });
    this.#later(downMs, () => cluster.start(id));
  }

  #pause(id: NodeId): void {
    const process = this.#cluster.machine(id).life?.process;
    this.#cluster.trace?.(`${id} pauses`);
    process?.pause();
    this.#later(this.#outageMs(), () => process?.resume());
  }

  #isolate(id: NodeId): void {
    const cluster = this.#cluster;
    cluster.trace?.(`${id} is isolated`);
    this.#partition(() => cluster.isolate(id));
    if (cluster.random.chance(0.5)) return;
    for (const peerId of cluster.others(id)) cluster.breakConnection(id, peerId);
  }

  /** Puts new cuts in place of the old ones, for a while. */
  #partition(cut: () => void): void {
    const { network } = this.#cluster;
    const number = ++this.#partitionCount;
    network.heal();
    cut();
    this.#later(this.#outageMs(), () => {
      if (number === this.#partitionCount) network.heal();
    });
  }

  /** Acts on a node that thinks it leads, which need not be the newest leader. */
  #administer(action: (replica: Replica) => void): void {
    const cluster = this.#cluster;
    const leaders = cluster.runningIds.filter((id) => cluster.replica(id).role === 'leader');
    if (leaders.length === 0) return;
    const { process, program } = cluster.life(cluster.random.pick(leaders));
    process.run(() => action(program.replica));
  }

  #addMember(replica: Replica): void {
    const cluster = this.#cluster;
    if (replica.members.length >= MAX_MEMBERS) return;
    const { id } = cluster.addMachine(`n${cluster.machines.size + 1}`);
    this.#equip(id);
    cluster.start(id);
    replica.addMember({ id, attributes: attributesOf(id) }, ({ kind }) => {
      if (kind === 'done') cluster.count('member added');
    });
  }

  #equip(id: NodeId): void {
    const { random } = this.#cluster;
    const { disk, skew } = this.#cluster.machine(id);
    const slowestMs = random.between(1, this.#profile.diskDelayMs);
    disk.latencyMs = () => random.between(1, slowestMs);
    if (!this.#profile.skewsClocks) return;
    skew.rate = random.pick([0.7, 1, 1.01, 1.4]);
    skew.wallOffsetMs = this.#drawOffsetMs();
  }

  #drawOffsetMs(): number {
    const { random } = this.#cluster;
    return random.between(-100, 100) * random.pick([1, 10, 1000]);
  }

  #drawWeather(): Weather {
    const { random } = this.#cluster;
    const stragglerOdds = random.pick([0, 0.02, 0.2]);
    return {
      loss: random.pick([0, 0.05, 0.3]),
      duplication: random.pick([0, 0.1, 0.4]),
      corruption: random.pick([0, 0.3]),
      delayMs: () =>
        random.between(1, random.chance(stragglerOdds) ? 600 : this.#profile.networkDelayMs),
    };
  }

  #outageMs(): number {
    const { random } = this.#cluster;
    return random.between(1, random.pick([30, 400, 1200]));
  }

  #later(delayMs: number, work: () => void): void {
    this.#cluster.clock.after(delayMs, () => this.#raging && work());
  }
}
