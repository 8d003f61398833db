import { printable } from '../../common/printable.js';
import { DEFAULT_PORT } from '../../server/config/settings.js';
import { parseAddress } from '../../server/config/values.js';
import { checkToken } from '../credentials.js';
import { DEFAULT_ENDPOINTS, DEFAULT_NODES } from '../options.js';
import { print, printJson, programName, shellPath, table } from '../output.js';
import { onStopSignal } from '../signals.js';
import { layOutCluster, planCluster, readLayout, type LocalNode } from './layout.js';
import { LocalCluster } from './local-cluster.js';
import { describeExit } from './node-process.js';
import { firstTakenPort } from './ports.js';
import { probeLocal } from './probe-local.js';
import { requireToken, setSeataPorts } from './require-token.js';

export interface UpOptions {
  readonly dir: string;
  /** Undefined unless the user gave them, since a folder that is resumed has its own. */
  readonly nodes?: number;
  readonly basePort?: number;
  readonly token?: string | undefined;
  readonly seataInsecure?: boolean;
  readonly json?: boolean;
}

const portOf = (address: string): number => parseAddress(address).port;

async function requireFreePorts(nodes: readonly LocalNode[], cure: string): Promise<void> {
  const ports = nodes
    .flatMap((node) =>
      [node.address, node.peerAddress, node.httpAddress, node.seataAddress ?? []].flat(),
    )
    .map(portOf);
  const taken = await firstTakenPort(ports);
  if (taken === undefined) return;
  throw new Error(
    `Port ${taken} is in use, perhaps by a cluster that is already up. Stop that, or ${cure}.`,
  );
}

/** Resumes the cluster in the folder, or lays out a new one. */
async function prepare({ dir, nodes, basePort }: UpOptions): Promise<LocalNode[]> {
  const existing = readLayout(dir);
  const [first] = existing;
  if (first === undefined) {
    const layout = { dir, nodes: nodes ?? DEFAULT_NODES, basePort: basePort ?? DEFAULT_PORT };
    await requireFreePorts(planCluster(layout), 'choose other ports with --base-port');
    return layOutCluster(layout);
  }
  const actual = { nodes: existing.length, basePort: portOf(first.address) };
  if (
    (nodes ?? actual.nodes) !== actual.nodes ||
    (basePort ?? actual.basePort) !== actual.basePort
  ) {
    throw new Error(
      `${dir} holds a cluster made with --nodes ${actual.nodes} --base-port ${actual.basePort}. ` +
        'Leave those flags out to resume it, or give a new cluster another --dir.',
    );
  }
  await requireFreePorts(existing, 'start another cluster with its own --dir and --base-port');
  return existing;
}

async function printWelcome(cluster: LocalCluster, dir: string): Promise<void> {
  const leader = await cluster.leader();
  const program = programName();
  const { endpoints, nodes } = cluster;
  const usual = endpoints.join() === DEFAULT_ENDPOINTS.join();
  const where = usual ? '' : ` --endpoints ${endpoints.join()}`;
  const members = (await probeLocal(leader))?.status.members;
  const rows = nodes.map(({ id, address, pid }) => {
    if (!cluster.isRunning(id)) return [id, address, 'stopped', ''];
    const outside = members?.every((member) => member.id !== id);
    const role = id === leader.id ? 'leader' : outside ? 'not a member' : 'follower';
    return [id, address, role, `pid ${pid}`];
  });
  const suggestions = [`status${where}`, 'demo', `bench locks${where}`].map(
    (command) => `  ${program} ${command}`,
  );
  print(`Quorate is up, with its data in ${dir}. Ctrl-C stops it.\n\n${table(rows, '  ')}\n`);
  print(`Web console: ${leader.security?.tls ? 'https' : 'http'}://${leader.httpAddress}/\n`);
  print(`Try, in another terminal:\n\n${suggestions.join('\n')}\n`);
  const guarded = leader.security?.tokens !== undefined;
  if (guarded) print('Commands need the token: pass --token, or set QUORATE_TOKEN.');
  const given = [guarded && 'token', leader.security?.tls && 'tls'].filter(Boolean).join(', ');
  print(`In a service: const tc = await connect('${leader.address}'${given && `, { ${given} }`});`);
  const groupList = nodes.flatMap(({ seataAddress }) => seataAddress ?? []).join(';');
  if (groupList !== '') print(`With Seata's client: service.default.grouplist=${groupList}`);
  else if (guarded) print("Seata's clients have no token. To let them in, add --seata-insecure.");
}

async function reportExit(
  cluster: LocalCluster,
  { id, config }: LocalNode,
  stop: AbortSignal,
): Promise<void> {
  const exit = await cluster.exited(id);
  // Only a node that was told to stop or was removed ends without a failure.
  const others =
    exit.code === 0 && !stop.aborted ? cluster.nodes.filter((n) => cluster.isRunning(n.id)) : [];
  const views = (await Promise.all(others.map(probeLocal))).map(
    (answer) => answer?.status.members ?? [],
  );
  if (stop.aborted) return;
  if (views.some((members) => members.length > 0 && members.every((member) => member.id !== id))) {
    console.error(`Node ${id} has stopped, and is no member of the cluster.`);
    return;
  }
  const command = `${programName()} serve --config ${shellPath(config)}`;
  console.error(`Node ${id} ${describeExit(exit)}. To start it again: ${command}`);
}

export async function clusterUp(options: UpOptions): Promise<void> {
  const token = options.token === undefined ? undefined : checkToken(options.token);
  const { seataInsecure = false } = options;
  const prepared = await prepare(options);
  if (token !== undefined || seataInsecure) setSeataPorts(prepared, seataInsecure);
  if (token !== undefined) requireToken(prepared, token);
  const nodes = readLayout(options.dir);
  // The nodes' own files leave the level at info, for whoever runs one with `serve`.
  process.env.QUORATE_LOG_LEVEL ??= 'warn';
  const cluster = new LocalCluster({ onLog: (_id, line) => console.error(printable(line)) });
  const stop = new AbortController();
  const stopped = new Promise<void>((resolve) => {
    onStopSignal(() => {
      stop.abort();
      resolve();
    });
  });
  // Signal handlers do not keep a process alive, and every node may be killed.
  const keepAlive = setInterval(() => undefined, 60_000);
  try {
    await Promise.race([cluster.start(nodes), stopped]);
    if (stop.signal.aborted) return;
    for (const node of nodes) void reportExit(cluster, node, stop.signal);
    if (options.json) {
      const listed = cluster.nodes.map(
        ({ id, address, httpAddress, seataAddress, pid, config }) => {
          return { id, address, http: httpAddress, seata: seataAddress ?? null, pid, config };
        },
      );
      printJson({ nodes: listed });
    } else {
      await printWelcome(cluster, options.dir);
    }
    await stopped;
  } finally {
    stop.abort();
    clearInterval(keepAlive);
    await cluster.stop();
  }
}
