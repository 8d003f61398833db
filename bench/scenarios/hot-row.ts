import { BenchCluster } from '../cluster.js';
import { checkOneHolder } from '../load/holders.js';
import { oneKey } from '../load/keys.js';
import { LockWorkload } from '../load/lock-workload.js';
import { figure, rateBars, type Check } from '../results.js';
import { measure, type Scenario } from '../scenario.js';

const RESOURCES = ['bench-hot-row'];
const USUAL_CALLERS = 64;

/** A queue in order of arrival gives all the same share, give or take the turn that is under way. */
export function checkNobodyStarved(commitsByCaller: readonly number[]): Check {
  const [fewest, most] = [Math.min(...commitsByCaller), Math.max(...commitsByCaller)];
  return {
    label: `None of ${commitsByCaller.length} callers was starved`,
    failure: fewest + 1 >= most / 2 ? null : `One committed ${fewest} times, and another ${most}.`,
  };
}

export const hotRow: Scenario = {
  description:
    'Begin, one branch that queues for the same key as all others, commit and phase two.',

  async run(run) {
    const { measurements, figures, checks, charts } = run.findings;
    const cluster = await BenchCluster.open(run);
    const workload = await LockWorkload.open(await cluster.connect(), oneKey(), RESOURCES);
    await cluster.watchingForElections(async () => {
      for (const callers of run.settings.callers ?? [USUAL_CALLERS]) {
        const label = `one key, ${callers} in line`;
        const { commitsByCaller } = await measure(run, cluster, { label, workload, callers });
        figures.push(figure(`Commits of each of ${callers} callers`, '', commitsByCaller));
        checks.push(checkNobodyStarved(commitsByCaller));
      }
    });
    checks.push(checkOneHolder(workload.holders), await cluster.checkNoLockLeft(RESOURCES));
    charts.push(rateBars('hot-row', 'Commits on one key', measurements));
  },
};
