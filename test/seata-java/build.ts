/** Builds the Java program against one release of Seata's client. It needs mvn and a JDK 17. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export interface Release {
  /** The Maven group, which is also the root of its packages. */
  readonly group: 'org.apache.seata' | 'io.seata';
  readonly version: string;
  /** The root of the saga engine's packages, if it differs. */
  readonly sagaGroup?: 'io.seata';
  readonly raftRegistry: boolean;
  /** It has @CompensationBusinessAction. */
  readonly compensable: boolean;
  /** It names a row with a binary key by the bytes, and not by their address. */
  readonly printsBytes: boolean;
}

export const RELEASES: readonly Release[] = [
  {
    group: 'org.apache.seata',
    version: '2.6.0',
    raftRegistry: true,
    compensable: true,
    printsBytes: true,
  },
  {
    group: 'org.apache.seata',
    version: '2.1.0',
    // It has both, but sends recovery only to an engine from the old packages.
    sagaGroup: 'io.seata',
    raftRegistry: true,
    compensable: false,
    printsBytes: false,
  },
  {
    group: 'io.seata',
    version: '1.8.0',
    raftRegistry: false,
    compensable: false,
    printsBytes: false,
  },
];

export const PROGRAM_DIR = fileURLToPath(new URL('program', import.meta.url));
export const TARGET_DIR = join(PROGRAM_DIR, 'target');
/** These JVMs are short-lived, and share the machine with a cluster. */
export const LIGHT_JVM = ['-Xmx256m', '-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];

async function run(command: string, args: string[]): Promise<void> {
  const env = {
    ...process.env,
    MAVEN_OPTS: [process.env.MAVEN_OPTS ?? '', ...LIGHT_JVM].join(' '),
  };
  await promisify(execFile)('nice', [command, ...args], { cwd: PROGRAM_DIR, env }).catch(
    (error) => {
      throw new Error(`These tests need Maven and a JDK 17. ${error.message}${error.stdout ?? ''}`);
    },
  );
}

/** Maven is asked again only if the list of libraries has changed, or one of them has gone. */
async function libraries({ group, version }: Release): Promise<string> {
  const pom = await readFile(join(PROGRAM_DIR, 'pom.xml'));
  const digest = createHash('sha256').update(pom).digest('hex').slice(0, 12);
  const file = join(TARGET_DIR, `classpath-${version}-${digest}`);
  const known = await readFile(file, 'utf8').catch(() => '');
  if (known.split(delimiter).every((jar) => existsSync(jar))) return known;
  const properties = [
    `seata.group=${group}`,
    `seata.version=${version}`,
    `mdep.outputFile=${file}`,
  ];
  await run('mvn', ['-B', '-q', 'dependency:build-classpath', ...properties.map((p) => `-D${p}`)]);
  return readFile(file, 'utf8');
}

/** Gives the class path to run it with. */
export async function build(release: Release): Promise<string> {
  const folder = join(TARGET_DIR, release.version);
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  const sources: string[] = [];
  for (const name of await readdir(join(PROGRAM_DIR, 'src'))) {
    if (name === 'Booking.java' && !release.compensable) continue;
    const source = await readFile(join(PROGRAM_DIR, 'src', name), 'utf8');
    const ported = source
      .replaceAll('org.apache.seata.saga', `${release.sagaGroup ?? release.group}.saga`)
      .replaceAll('org.apache.seata', release.group);
    await writeFile(join(folder, name), ported);
    sources.push(join(folder, name));
  }
  const classPath = [folder, PROGRAM_DIR, await libraries(release)].join(delimiter);
  const flags = [...LIGHT_JVM.map((flag) => `-J${flag}`), '-proc:none'];
  await run('javac', [...flags, '-cp', classPath, '-d', folder, ...sources]);
  return classPath;
}
