/** What happens to the cluster. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalNode } from '../../../src/cli/local/layout.js';
import { required } from '../../../src/common/assert.js';
import type { NodeStatusResponse } from '../../../src/server/admin/wire.js';
import type { Random } from '../../simulator/world/random.js';
import { eventually } from '../../support/eventually.js';
import { LOG_TAIL_BYTES, type Nodes } from '../world/nodes.js';
import type { World } from '../world/world.js';
import { cutOff, type Fault } from './fault.js';

const BALLAST = Buffer.alloc(16 * LOG_TAIL_BYTES);

interface Choice {
  readonly victim: LocalNode;
  readonly others: readonly LocalNode[];
  readonly role: 'leader' | 'follower';
}

async function choose(nodes: Nodes, random: Random, leaderChance = 0.75): Promise<Choice> {
  const { id } = await nodes.leader();
  const follower = random.pick(nodes.members.filter((member) => member.id !== id));
  const victim = random.chance(leaderChance) ? nodes.node(id) : follower;
  const others = nodes.members.filter((member) => member.id !== victim.id);
  return { victim, others, role: victim.id === id ? 'leader' : 'follower' };
}

async function crash(nodes: Nodes, victims: readonly LocalNode[], downMs: number): Promise<void> {
  await Promise.all(victims.map(({ id }) => nodes.kill(id)));
  await sleep(downMs);
  await Promise.all(victims.map((victim) => nodes.launch(victim)));
}

const cutNode =
  (ways: 'one-way' | 'both-ways'): Fault =>
  async (world, random) => {
    const { victim, others, role } = await choose(world.nodes, random);
    // Followers say nothing to each other, so only a leader is cut from just one of the rest.
    const from = random.chance(0.3) && role === 'leader' ? others.slice(1) : others;
    const ids = from.map(({ id }) => id);
    return `${role} ${await cutOff(world, random, ways, victim.id, ids)}`;
  };

/** Fills the log until every one of the nodes has dropped the entries that it holds now. */
async function outrunLog({ nodes, tc, ballast }: World, running: Choice['others']): Promise<void> {
  const fill = (): Promise<unknown> =>
    tc.transaction(({ xid }) => ballast.register(xid, { data: BALLAST }), { timeoutMs: 3000 });
  const statuses = (): Promise<NodeStatusResponse[]> =>
    Promise.all(running.map((node) => nodes.ask(node, 'nodeStatus', {})));
  // The first ballast is larger than the tail that a snapshot leaves in the log.
  await eventually(fill);
  const beyond = Math.max(...(await eventually(statuses)).map(({ lastIndex }) => lastIndex));
  await eventually(async () => {
    await fill();
    return (await statuses()).every(({ snapshotIndex }) => snapshotIndex > beyond);
  });
}

const forceSnapshot: Fault = async (world, random) => {
  const { nodes } = world;
  const { victim, others, role } = await choose(nodes, random, 0.25);
  await nodes.kill(victim.id);
  await outrunLog(world, others);
  await nodes.launch(victim);
  await nodes.caughtUp(victim);
  return `${role} ${victim.id} was down until it needed a snapshot`;
};

const replaceMember: Fault = async ({ nodes }, random) => {
  const { victim, role } = await choose(nodes, random, 0.5);
  const isSpare = ({ id }: LocalNode): boolean => nodes.members.every((member) => member.id !== id);
  const spare = required(nodes.places.find(isSpare), 'a spare place');
  // A dead member is removed first, and may come back under its id. A live one leaves last.
  const dead = random.chance(0.5);
  const successor = random.chance(0.5) && dead ? victim : spare;
  const interrupted = random.chance(0.3);

  if (dead) {
    await nodes.kill(victim.id);
    await nodes.remove(victim);
  }
  await nodes.add(successor);
  if (interrupted) await crash(nodes, [await nodes.leader()], 0);
  await nodes.promoted(successor);
  if (!dead) await nodes.remove(victim);
  const meanwhile = interrupted ? ', with the leader killed midway' : '';
  return `${dead ? 'dead' : 'live'} ${role} ${victim.id} by ${successor.id}${meanwhile}`;
};

export const NODE_FAULTS: Readonly<Record<string, Fault>> = {
  'kill-node': async ({ nodes }, random) => {
    const { victim, role } = await choose(nodes, random);
    await crash(nodes, [victim], random.between(0, 2000));
    return `${role} ${victim.id}`;
  },
  'freeze-node': async ({ nodes }, random) => {
    const { victim, role } = await choose(nodes, random);
    nodes.freeze(victim.id);
    await sleep(random.between(1000, 4000));
    nodes.thaw(victim.id);
    return `${role} ${victim.id}`;
  },
  'kill-all-nodes': async ({ nodes }, random) => {
    await crash(nodes, nodes.members, random.between(0, 1000));
    await nodes.leader();
    return nodes.members.map(({ id }) => id).join(', ');
  },
  'cut-node-one-way': cutNode('one-way'),
  'cut-node-both-ways': cutNode('both-ways'),
  'force-snapshot': forceSnapshot,
  'replace-member': replaceMember,
};
