/** Runs scenarios one after another, and puts their findings together. */
import type { Defer } from '../src/cli/clean-up.js';
import { clusterStatus } from '../src/cli/cluster-status.js';
import { errorMessage } from '../src/common/error-message.js';
import { adminAccess } from './cluster.js';
import { describeSetting } from './machine.js';
import type { Findings, Report, ScenarioResult } from './results.js';
import type { Run, Scenario } from './scenario.js';
import type { ScenarioName, Settings } from './settings.js';

const SCENARIOS: Record<ScenarioName, () => Promise<Scenario>> = {
  locks: async () => (await import('./scenarios/locks.js')).locks,
  'hot-row': async () => (await import('./scenarios/hot-row.js')).hotRow,
  failover: async () => (await import('./scenarios/failover.js')).failover,
  scale: async () => (await import('./scenarios/scale.js')).scale,
  modes: async () => (await import('./scenarios/modes.js')).modes,
  'lock-table': async () => (await import('./scenarios/lock-table.js')).lockTable,
};

/** Runs `part`, and then what it deferred. If `outer` cleans up first, as on Ctrl-C, it does so then. */
async function within(
  outer: Omit<Run, 'within'>,
  part: (run: Run) => Promise<void>,
): Promise<void> {
  const cleanUps: (() => unknown)[] = [];
  let cleaning: Promise<void> | undefined;
  const cleanUp = async (): Promise<void> => {
    const next = cleanUps.pop();
    if (next === undefined) return;
    try {
      await next();
    } finally {
      await cleanUp();
    }
  };
  const defer: Defer = (work) => (cleaning ? outer.defer(work) : void cleanUps.push(work));
  // A failure has been reported by whoever started the cleaning.
  outer.defer(() => (cleaning ? cleaning.catch(() => undefined) : (cleaning = cleanUp())));
  const run: Run = { ...outer, defer, within: (inner) => within(run, inner) };
  try {
    await part(run);
  } finally {
    await (cleaning ??= cleanUp());
  }
}

/** Finds a wrong address now, rather than minutes into the run, or that there is nothing to run. */
export async function checkRunnable(
  names: readonly ScenarioName[],
  settings: Settings,
): Promise<void> {
  const only = names.length === 1 ? names[0] : undefined;
  const obstacle = only && (await SCENARIOS[only]()).obstacle?.(settings);
  if (obstacle) throw new Error(`Cannot run ${only}. ${obstacle}`);
  if (settings.endpoints) await clusterStatus(adminAccess(settings, settings.endpoints));
  if (settings.mysql !== undefined && names.includes('modes')) {
    const { connectToServer } = await import('./database/banks.js');
    await (await connectToServer(settings.mysql)).end();
  }
}

interface SuiteHooks {
  /** Its work must run if the user stops the suite. */
  readonly defer: Defer;
  progress(text: string): void;
  onResult(result: ScenarioResult): void;
}

/** A scenario that cannot run gets a note, and one that throws a failed check. The others go on. */
export async function runSuite(
  names: readonly ScenarioName[],
  settings: Settings,
  hooks: SuiteHooks,
): Promise<Report> {
  const [startedAt, startMs] = [new Date().toISOString(), performance.now()];
  const stopped = new AbortController();

  const scenarios: ScenarioResult[] = [];
  for (const [position, name] of names.entries()) {
    const scenario = await SCENARIOS[name]();
    const findings: Findings = { measurements: [], figures: [], checks: [], charts: [], notes: [] };
    const obstacle = scenario.obstacle?.(settings);
    if (obstacle === undefined) {
      const step = names.length > 1 ? `[${position + 1}/${names.length}] ` : '';
      const progress = (text: string): void => {
        stopped.signal.throwIfAborted();
        hooks.progress(`${step}${name}: ${text}`);
      };
      const running = within({ settings, findings, progress, defer: hooks.defer }, (run) =>
        scenario.run(run),
      );
      hooks.defer(() => stopped.abort());
      await running.catch((error: unknown) => {
        findings.checks.push({
          label: 'The scenario ran to its end',
          failure: errorMessage(error),
        });
      });
      stopped.signal.throwIfAborted();
    } else {
      findings.notes.push(`Not run. ${obstacle}`);
    }
    const result = { name, description: scenario.description, ...findings };
    scenarios.push(result);
    hooks.onResult(result);
  }
  const seconds = (performance.now() - startMs) / 1000;
  return { startedAt, seconds, setting: await describeSetting(names, settings), scenarios };
}
