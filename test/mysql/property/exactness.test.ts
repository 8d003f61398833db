import { afterAll, beforeAll, expect, test } from 'vitest';
import { connect } from '../../../src/client/index.js';
import { callAdmin } from '../../../src/server/admin/admin-client.js';
import { startCluster } from '../../support/cluster.js';
import { createScratchDatabase } from '../../support/database/scratch.js';
import { CASES_PER_WORLD, generateCase, generateWorld } from './cases.js';
import type { Dialect } from './column-types.js';
import { report, script } from './report.js';
import { WRITES } from './statements.js';
import { Tally } from './tally.js';
import { Breach, type Coordinator, Twins } from './twins.js';

const USUAL_CASES = 600;
const CASES = wholeNumber('QUORATE_PROPERTY_CASES', USUAL_CASES);
const FIRST_SEED = wholeNumber('QUORATE_PROPERTY_SEED', 1);
/** Worlds that run at once, so that one's wait for the disk is another's turn. */
const LANES = 6;
const MAX_REPORTS = 3;

let coordinator: Coordinator;

beforeAll(async () => {
  const cluster = await startCluster({ nodes: 1 });
  const tc = await connect(cluster.endpoints);
  const probe = await tc.resource('probe', { commit() {}, rollback() {} });
  coordinator = { address: cluster.nodes[0]!.address, tc, probe };
});
afterAll(() => coordinator.tc.close());

test(
  'generated statements act as on a plain pool and are undone exactly, or are refused',
  { timeout: 180_000 + CASES * 1000 },
  async () => {
    const { version, dialect } = await readServer();
    const tally = new Tally();
    const reports: string[] = [];
    const worlds = Array.from({ length: Math.ceil(CASES / CASES_PER_WORLD) }).keys();
    const lane = async () => {
      for (const index of worlds) {
        if (reports.length >= MAX_REPORTS) return;
        const count = Math.min(CASES_PER_WORLD, CASES - index * CASES_PER_WORLD);
        const fault = await explore(FIRST_SEED + index, count, dialect, tally);
        if (fault !== undefined) reports.push(fault);
      }
    };
    await Promise.all(Array.from({ length: LANES }, lane));
    console.log(`${version}, from seed ${FIRST_SEED}: ${tally}`);
    if (reports.length > 0) expect.fail(reports.join('\n\n'));
    const everyLock = { scope: '', keyPrefix: '', xid: '', onlyContended: false, limit: 0 };
    expect((await callAdmin(coordinator.address, 'listLocks', everyLock, 30_000)).locks).toEqual(
      [],
    );

    // A short run, such as the replay of one seed, has too few statements to judge their shares.
    expect(tally.cases).toBe(CASES);
    if (CASES < USUAL_CASES) return;
    for (const form of Object.keys(WRITES)) {
      expect(tally.total('changed', form) / tally.total(undefined, form), form).toBeGreaterThan(
        0.2,
      );
    }
    expect(tally.total('changed') / tally.total()).toBeGreaterThan(0.4);
    expect(tally.total('refused') / tally.total()).toBeLessThan(0.1);
    expect(tally.compared / tally.total()).toBeGreaterThan(0.6);
  },
);

/** Runs a world's cases until one fails, and gives the report of that one. */
async function explore(seed: number, count: number, dialect: Dialect, tally: Tally) {
  const world = generateWorld(seed, dialect);
  const twins = await Twins.create(coordinator, world);
  try {
    for (let index = 0; index < count; index++) {
      const given = generateCase(world, index);
      const error = await twins.check(given, tally).catch((thrown) => thrown);
      if (error instanceof Breach) return await report(coordinator, world, given, error);
      if (error) return `Broken: seed ${seed}: ${error.stack}\n${script(world, given)}`;
    }
    return undefined;
  } finally {
    await twins.close();
  }
}

async function readServer(): Promise<{ version: string; dialect: Dialect }> {
  const db = await createScratchDatabase({ init: false });
  const version = String(await db.rows('SELECT VERSION()'));
  await db.drop();
  const mariadb = /mariadb/i.test(version);
  const invisibleColumns = mariadb || version.localeCompare('8.0.23', 'en', { numeric: true }) >= 0;
  return { version, dialect: { mariadb, invisibleColumns } };
}

function wholeNumber(variable: string, byDefault: number): number {
  const text = process.env[variable] ?? String(byDefault);
  if (!/^[1-9]\d{0,6}$/.test(text)) throw new Error(`${variable} must be from 1 to 9999999.`);
  return Number(text);
}
