/** Compiles and starts Java programs that use Seata's released client. It needs mvn and a JDK 17. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { errorMessage } from '../../src/common/error-message.js';

export interface ClientRelease {
  /** The Maven group, which is also the root of its packages. */
  readonly group: 'org.apache.seata' | 'io.seata';
  readonly version: string;
}

export type Properties = Readonly<Record<string, string | number | boolean>>;

export const NEWEST_CLIENT: ClientRelease = { group: 'org.apache.seata', version: '2.6.0' };
export const JAVA_DIR = fileURLToPath(new URL('.', import.meta.url));
export const TARGET_DIR = join(JAVA_DIR, 'target');
/** For JVMs that are short-lived, and whose speed is not measured. */
export const LIGHT_JVM = ['-Xmx256m', '-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];

export function propertyFlags(properties: Properties): string[] {
  return Object.entries(properties).map(([name, value]) => `-D${name}=${String(value)}`);
}

/** With these, a JVM resolves no name to anything but loopback. */
export async function loopbackNames(): Promise<Properties> {
  const file = join(TARGET_DIR, 'hosts');
  await mkdir(TARGET_DIR, { recursive: true });
  if (!existsSync(file)) await writeFile(file, `127.0.0.1 localhost ${hostname()}\n`);
  return { 'jdk.net.hosts.file': file };
}

async function run(command: string, args: string[]): Promise<void> {
  const MAVEN_OPTS = [process.env.MAVEN_OPTS ?? '', ...LIGHT_JVM].join(' ');
  try {
    await promisify(execFile)('nice', [command, ...args], {
      cwd: JAVA_DIR,
      env: { ...process.env, MAVEN_OPTS },
    });
  } catch (error) {
    const { stdout = '' } = error as { stdout?: string };
    throw new Error(`This needs Maven and a JDK 17. ${errorMessage(error)}${stdout}`, {
      cause: error,
    });
  }
}

/** Maven is asked again only if the list of libraries has changed, or one of them has gone. */
export async function libraries({ group, version }: ClientRelease): Promise<string> {
  const pom = await readFile(join(JAVA_DIR, 'pom.xml'));
  const digest = createHash('sha256').update(pom).digest('hex').slice(0, 12);
  const file = join(TARGET_DIR, `classpath-${version}-${digest}`);
  const known = await readFile(file, 'utf8').catch(() => '');
  if (known.split(delimiter).every((jar) => existsSync(jar))) return known;
  const properties = { 'seata.group': group, 'seata.version': version, 'mdep.outputFile': file };
  await run('mvn', ['-B', '-q', 'dependency:build-classpath', ...propertyFlags(properties)]);
  return readFile(file, 'utf8');
}

/** Puts the classes in `folder`, and gives the class path to run them with. */
export async function compile(
  client: ClientRelease,
  sources: readonly string[],
  folder: string,
): Promise<string> {
  const classPath = [folder, await libraries(client)].join(delimiter);
  const flags = [...LIGHT_JVM.map((flag) => `-J${flag}`), '-proc:none'];
  await run('javac', [...flags, '-cp', classPath, '-d', folder, ...sources]);
  return classPath;
}
