/**
 * The package, installed in an empty folder as a user would: `npm run test:package`. It comes from
 * `npm pack`, unless QUORATE_TEST_PACKAGE names something else that npm can install, such as a git URL.
 */
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { freePorts, isAlive, launch, quorate, scratchFolder } from '../support/cli.js';
import { createScratchDatabase } from '../support/database/scratch.js';
import { eventually } from '../support/eventually.js';

const app = mkdtempSync(join(tmpdir(), 'quorate-app-'));
const npx = { cwd: app, command: ['npx', '--no', 'quorate'] };
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

function npm(args: string[], cwd: string): string {
  const { status, stdout, stderr } = spawnSync('npm', args, { cwd, encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

function pack(): string {
  const [{ filename }] = JSON.parse(npm(['pack', '--json', '--pack-destination', app], '.'));
  return `./${filename}`;
}

function installedFiles(): string[] {
  const root = join(app, 'node_modules/quorate');
  return readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(root, join(entry.parentPath, entry.name)));
}

beforeAll(() => {
  const source = process.env.QUORATE_TEST_PACKAGE ?? pack();
  writeFileSync(join(app, 'package.json'), '{}');
  const nodeTypes = `@types/node@${manifest.devDependencies['@types/node']}`;
  npm(['install', '--no-audit', '--no-fund', '--prefer-offline', source, nodeTypes], app);
});
afterAll(() => rmSync(app, { recursive: true, force: true }));

test('it has its entry points, types, protocol and licence, and nothing stray', () => {
  const packed = installedFiles();
  const entryPoints = Object.values(manifest.exports).flatMap((target) =>
    typeof target === 'string' ? target : Object.values(target),
  );
  const wanted = [...entryPoints, manifest.bin.quorate, 'proto/quorate/v1/coordinator.proto'];
  for (const path of [...wanted, 'LICENSE']) expect(packed).toContain(join(path));

  const expected = [
    /^(package\.json|README\.md|LICENSE)$/,
    /^docs\/.*\.(md|png|svg)$/,
    /^examples\/.*\.js$/,
    /^proto\/.*\.proto$/,
    /^dist\/(src|bench)\/.*\.(js|d\.ts)$/,
    /^dist\/src\/console\/\w+\.(html|css|svg)$/,
  ];
  expect(packed.filter((path) => !expected.some((pattern) => pattern.test(path)))).toEqual([]);
  expect(packed.filter((path) => /\.test\.|bench\/seata/.test(path))).toEqual([]);
});

test('cluster up serves clients and the console', async () => {
  const where = ['--dir', scratchFolder(), '--base-port', await freePorts()];
  // Not through npx, which would leave the command running when it is signalled.
  const command = [join(app, 'node_modules/.bin/quorate')];
  const up = launch(['cluster', 'up', ...where, '--json'], { cwd: app, command });
  const { nodes } = JSON.parse(await up.prints(/"nodes".*\n/));
  const { stdout } = await quorate(['status', '--json', '--endpoints', nodes[0].address], npx);
  expect(JSON.parse(stdout).nodes).toHaveLength(3);
  expect(await (await fetch(`http://${nodes[0].http}/`)).text()).toContain('<title>Quorate');
  expect((await up.stop('SIGINT')).code).toBe(0);
  await eventually(() => !nodes.some(({ pid }) => isAlive(pid)));
});

test.for([
  ['demo', 'Two leaders died.'],
  ['bench locks --warm-up 0 --repeats 1 --seconds 1 --json', '"transactionsPerSecond"'],
])('npx quorate %s', async ([command, printed]) => {
  const { code, stdout, stderr } = await quorate(command.split(' '), npx);
  expect(code, stderr).toBe(0);
  expect(stdout).toContain(printed);
});

describe("the README's code", () => {
  const readme = readFileSync('README.md', 'utf8');
  const [, code] = /```ts\n(.*?)```/s.exec(readme);
  const statementsAt = (variable) =>
    new RegExp(`-- At ${variable}\n((.*;\n)+)`).exec(readme)[1].trim().split('\n');
  const esm = code.replace("'127.0.0.1:8191'", JSON.stringify(inject('sharedEndpoints')));
  // CommonJS has no await at the top. The compiler turns the imports into calls of require.
  const commonJs = `${esm.replace(/(^import .*\n)+/m, '$&void (async () => {\n')}})();\n`;

  test.for([
    ['ESM', 'main.mts', esm, 'nodenext'],
    ['CommonJS', 'main.cts', commonJs, 'nodenext'],
    ['CommonJS with the old module resolution', 'old.ts', commonJs, 'commonjs'],
  ])('type-checks and commits from %s', async ([, file, source, module]) => {
    const tsc = [process.execPath, join(process.cwd(), 'node_modules/typescript/bin/tsc')];
    const flags = ['--strict', '--types', 'node', '--target', 'es2022', '--module', module];
    if (module === 'commonjs') {
      flags.push('--moduleResolution', 'node10', '--ignoreDeprecations', '6.0');
    }
    writeFileSync(join(app, file), source);
    const compiled = await quorate([...flags, file], { cwd: app, command: tsc });
    expect(compiled).toMatchObject({ code: 0, stdout: '' });

    const [orders, stock] = await Promise.all([1, 2].map(() => createScratchDatabase()));
    onTestFinished(async () => void (await Promise.all([orders.drop(), stock.drop()])));
    for (const sql of statementsAt('ORDERS_URL')) await orders.rows(sql);
    for (const sql of statementsAt('STOCK_URL')) await stock.rows(sql);
    const env = { ORDERS_URL: orders.url, STOCK_URL: stock.url };
    const program = [process.execPath, file.replace(/ts$/, 'js')];
    const { code, stderr } = await quorate([], { cwd: app, env, command: program });
    expect(code, stderr).toBe(0);
    expect(await orders.rows('SELECT sku FROM purchase')).toEqual([['tea']]);
    expect(await stock.rows('SELECT count FROM stock')).toEqual([[4]]);
  });
});
