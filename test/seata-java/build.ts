/** Builds the Java program against one release of Seata's client. It needs mvn and a JDK 17. */
import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compile, NEWEST_CLIENT, TARGET_DIR, type ClientRelease } from '../../bench/seata/java.js';

export interface Release extends ClientRelease {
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
    ...NEWEST_CLIENT,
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

/** A new machine downloads the libraries first. */
export const SET_UP_MS = 900_000;
export const PROGRAM_DIR = fileURLToPath(new URL('program', import.meta.url));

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
  return [PROGRAM_DIR, await compile(release, sources, folder)].join(delimiter);
}
