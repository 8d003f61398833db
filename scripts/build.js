// Generates the protocol types and compiles the source, skipping whatever is up to date.
import { chmodSync } from 'node:fs';
import { run, whenChanged } from './run.js';

whenChanged('src/protocol/generated/.stamp', ['proto', 'buf.gen.yaml', 'package-lock.json'], () => {
  run('npx', ['buf', 'generate']);
});

whenChanged(
  'dist/stamp.tsbuildinfo',
  ['src', 'bench', 'tsconfig.json', 'package-lock.json'],
  () => {
    console.error('Building Quorate...');
    run('npx', ['tsc']);
    run('npx', ['tsc', '--project', 'src/console']);
    run('node', ['scripts/copy-assets.js']);
    chmodSync('dist/src/cli/main.js', 0o755);
  },
);
