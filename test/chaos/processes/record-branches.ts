import type { Branch, Client, Lock, Resource } from '../../../src/client/index.js';
import type { History } from '../history.js';

/**
 * Writes the life of each branch to the history. AT, TCC and XA are all built on `tc.resource`, so
 * this sees the keys that they are granted and the phase two that they are given.
 */
export function recordBranches(tc: Client, history: History): void {
  const open = tc.resource.bind(tc);
  tc.resource = async (name, handlers, options) => {
    const recorded = (verb: 'commit' | 'rollback') => (branch: Branch) =>
      history.timed(
        () => handlers[verb](branch),
        () => ({ type: 'phase-two', xid: branch.xid, branchId: branch.branchId, verb }),
      );
    const phaseTwo = { commit: recorded('commit'), rollback: recorded('rollback') };
    const resource = await open(name, phaseTwo, options);
    recordPhaseOne(resource, options?.lockScope ?? name, history);
    return resource;
  };
}

function recordPhaseOne(resource: Resource, ownScope: string, history: History): void {
  const spell = (lock: Lock): string[] =>
    typeof lock === 'string'
      ? [`${ownScope}/${lock}`]
      : lock.keys.map((key) => `${lock.scope}/${key}`);
  const register = resource.register.bind(resource);
  resource.register = async (xid, options) => {
    const keys = options?.locks?.flatMap(spell) ?? [];
    const branch = await history.timed(
      () => register(xid, options),
      (granted) => ({ type: 'register', xid, keys, branchId: granted?.branchId }),
    );
    const report = branch.report.bind(branch);
    branch.report = (result, reportOptions) => {
      const { branchId } = branch;
      if (result === 'withdrawn') history.write({ type: 'withdraw', xid, branchId });
      return report(result, reportOptions);
    };
    return branch;
  };
}
