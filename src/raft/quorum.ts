import type { Member, NodeId } from './ports.js';

export function voterIds(members: readonly Member[]): NodeId[] {
  return members.filter((member) => member.role === 'voter').map((member) => member.id);
}

export function isVoter(members: readonly Member[], id: NodeId): boolean {
  return members.some((member) => member.id === id && member.role === 'voter');
}

export function isMember(members: readonly Member[], id: NodeId): boolean {
  return members.some((member) => member.id === id);
}

/** The highest value that a majority of the voters has reached. */
export function majorityValue(members: readonly Member[], valueOf: (id: NodeId) => number): number {
  const values = voterIds(members).map(valueOf);
  return values.sort((a, b) => b - a)[Math.floor(values.length / 2)] ?? 0;
}

export function hasMajority(members: readonly Member[], agrees: (id: NodeId) => boolean): boolean {
  let lead = 0;
  for (const { id, role } of members) if (role === 'voter') lead += agrees(id) ? 1 : -1;
  return lead > 0;
}
