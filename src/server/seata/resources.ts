/** How Seata's resources and branches are named among ours. */
import { limits } from '../../protocol/limits.js';
import { BranchType } from './wire/codes.js';

const BRANCH_TYPES = {
  at: BranchType.AT,
  tcc: BranchType.TCC,
  saga: BranchType.SAGA,
  xa: BranchType.XA,
  compensable: BranchType.SAGA_ANNOTATION,
};

export type Mode = keyof typeof BRANCH_TYPES;
const MODES = Object.keys(BRANCH_TYPES) as Mode[];

/** Who is at the other end of a connection, by its own word. */
export interface Identity {
  readonly version: string;
  readonly application: string;
  readonly group: string;
}

export interface Resource {
  readonly mode: Mode;
  /** Seata's id for it: a JDBC URL, the name of an action, or `application#group`. */
  readonly id: string;
}

export const branchTypeOf = (mode: Mode): number => BRANCH_TYPES[mode];

export function modeOf(branchType: number): Mode | undefined {
  return MODES.find((mode) => BRANCH_TYPES[mode] === branchType);
}

/**
 * The prefix keeps phase two from Node services, which cannot read Java's undo records. The
 * application keeps it from other Java ones: they may have an action of the same name or another
 * undo table, and would report success for a branch that they cannot find.
 */
export function resourceName({ application }: Identity, { mode, id }: Resource): string {
  return `seata:${mode}:${encodeURIComponent(application)}:${id}`;
}

/** The state machine engine of an application. */
export function sagaResource({ application, group }: Identity): Resource {
  return { mode: 'saga', id: `${application}#${group}` };
}

/** The resources of one connection. */
export class Resources {
  readonly #byName = new Map<string, Resource>();

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  get all(): Resource[] {
    return [...this.#byName.values()];
  }

  get(name: string): Resource | undefined {
    return this.#byName.get(name);
  }

  /** Whether that changed anything. What passes the limits is left out. */
  add(identity: Identity, resource: Resource): boolean {
    const name = resourceName(identity, resource);
    if (this.#byName.has(name) || name.length > limits.nameLength || this.full) return false;
    this.#byName.set(name, resource);
    return true;
  }

  /** A client announces ids without their modes, so each stands for every mode that it could have. */
  addAnnounced(identity: Identity, resourceIds: string): void {
    for (const id of resourceIds.split(',', limits.resourcesPerSession)) {
      if (id === '') continue;
      for (const mode of MODES) {
        if (mode !== 'saga' || id === sagaResource(identity).id) this.add(identity, { mode, id });
      }
    }
  }

  get full(): boolean {
    return this.#byName.size >= limits.resourcesPerSession;
  }
}

/**
 * A branch report does not say the branch's mode, though the meaning of a failure depends on it.
 * So the ids of two modes are given to Java with a leading digit, far above any id of ours.
 */
const MARKS = new Map<Mode, bigint>([
  ['xa', 1n],
  ['saga', 2n],
]);
const MARK_UNIT = 10n ** 18n;

export function toJavaBranchId(mode: Mode, branchId: number): bigint {
  return (MARKS.get(mode) ?? 0n) * MARK_UNIT + BigInt(branchId);
}

/** `mode` is undefined for the modes without a mark. The whole is, for an id that we never gave. */
export function fromJavaBranchId(
  javaId: bigint,
): { mode: Mode | undefined; branchId: number } | undefined {
  const mark = javaId / MARK_UNIT;
  const mode = MODES.find((candidate) => MARKS.get(candidate) === mark);
  const branchId = Number(javaId % MARK_UNIT);
  const known = (mode !== undefined || mark === 0n) && Number.isSafeInteger(branchId);
  return known && branchId > 0 ? { mode, branchId } : undefined;
}
