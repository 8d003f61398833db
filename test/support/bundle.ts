/**
 * Joins the built command and its libraries into a few files. `npm test` starts it hundreds of
 * times, and loading its modules one by one takes three times as long. The other test scripts
 * and the chaos run use dist/ as it is.
 */
import { mkdir, mkdtemp, readFile, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

/**
 * Modules find files relative to themselves, so each keeps the URL that it had. Only the one that
 * starts nodes is moved, so that the `../main.js` it looks for is the bundle's.
 */
const keepUrls = (outdir: string): Plugin => ({
  name: 'keep-urls',
  setup(builder) {
    builder.onLoad({ filter: /\.m?js$/ }, async ({ path }) => {
      const startsNodes = path === resolve('dist/src/cli/local/node-process.js');
      const home = startsNodes ? join(outdir, 'local/node-process.js') : path;
      const url = JSON.stringify(pathToFileURL(home).href);
      return { contents: (await readFile(path, 'utf8')).replaceAll('import.meta.url', url) };
    });
  },
});

/** Split off, a library in CommonJS would lose the names that `await import()` reads from it. */
const leaveLateLibraries: Plugin = {
  name: 'leave-late-libraries',
  setup(builder) {
    builder.onResolve({ filter: /^[^.]/ }, ({ kind }) =>
      kind === 'dynamic-import' ? { external: true } : undefined,
    );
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
    plugins: [keepUrls(outdir), leaveLateLibraries],
  });
  process.env.BUNDLED_QUORATE = join(outdir, 'main.js');
  return () => rm(outdir, { recursive: true });
}
