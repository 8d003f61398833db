/**
 * Joins the built command and its libraries into a few files. `npm test` starts it hundreds of
 * times, and loading its modules one by one takes three times as long. `cluster up`, `demo` and
 * `bench` still start their nodes from dist/, and the other test scripts use only dist/.
 */
import { mkdir, mkdtemp, readFile, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

/** Modules find files relative to themselves, so each keeps the URL that it had. */
const keepUrls: Plugin = {
  name: 'keep-urls',
  setup(builder) {
    builder.onLoad({ filter: /\.m?js$/ }, async ({ path }) => {
      const url = JSON.stringify(pathToFileURL(path).href);
      return { contents: (await readFile(path, 'utf8')).replaceAll('import.meta.url', url) };
    });
  },
};

export default async function setUp() {
  // Within the project, so that the bundle finds node_modules.
  await mkdir('dist/test', { recursive: true });
  const outdir = resolve(await mkdtemp('dist/test/bundle-'));
  await build({
    entryPoints: ['dist/src/cli/main.js'],
    outdir,
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    // It loads a native library from its own folder.
    external: ['level'],
    // For libraries in CommonJS, which ask for Node's own modules.
    banner: {
      js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);",
    },
    plugins: [keepUrls],
  });
  process.env.BUNDLED_QUORATE = join(outdir, 'main.js');
  return () => rm(outdir, { recursive: true });
}
