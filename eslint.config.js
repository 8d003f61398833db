import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

// Which parts of src/ each part may import. Everything may import common/.
const layers = {
  common: [],
  protocol: [],
  raft: [],
  coordinator: [],
  storage: ['raft'],
  server: ['protocol', 'raft', 'coordinator', 'storage'],
  client: ['protocol'],
  mysql: ['client', 'protocol'],
  console: ['protocol'],
  cli: ['protocol', 'server', 'client', 'mysql'],
};

// These parts run unchanged in the simulator, so they take time, randomness and I/O as arguments.
const deterministic = ['src/raft/**', 'src/coordinator/**', 'src/server/node/**'];

/** Rules that refuse these imports, also where a command loads them late with `import()`. */
function forbidImports(patterns) {
  const late = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
    message,
  }));
  return {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-syntax': ['error', ...late],
  };
}

const noLevel = { regex: '^(classic-)?level$', message: 'Only src/storage opens LevelDB.' };

function layerRule([layer, allowed]) {
  const forbidden = [...Object.keys(layers), 'bench'].filter(
    (other) => other !== layer && other !== 'common' && !allowed.includes(other),
  );
  const others = {
    regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
    message: `src/${layer} may import only: ${['common', ...allowed].join(', ')}.`,
  };
  return {
    files: [`src/${layer}/**`],
    rules: forbidImports(layer === 'storage' ? [others] : [others, noLevel]),
  };
}

// One command runs the benchmarks. They use the parts that commands share, and the SDK as users do.
const benchRules = [
  { ...layerRule(['cli', [...layers.cli, 'bench']]), files: ['src/cli/commands/bench.ts'] },
  {
    files: ['bench/**'],
    rules: forbidImports([
      {
        regex: '^(\\.\\./)+(test/|src/cli/(commands/|main)|src/(client|mysql)/(?!index\\.js))',
        message: 'bench may import no test, no command, and of the SDK only its index.js.',
      },
      noLevel,
    ]),
  },
];

export default defineConfig(
  { ignores: ['dist', 'src/protocol/generated', '.quorate'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['src/**/*.ts', 'bench/**/*.ts', 'test/chaos/**/*.ts'],
    ignores: ['**/*.test.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
      '@typescript-eslint/no-unnecessary-condition': [
        'error',
        { allowConstantLoopConditions: 'only-allowed-literals' },
      ],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  Object.entries(layers).map(layerRule),
  benchRules,
  {
    files: deterministic,
    rules: {
      'no-restricted-globals': [
        'error',
        ...[
          'Date',
          'performance',
          'process',
          'Promise',
          'setTimeout',
          'setInterval',
          'setImmediate',
        ],
      ],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random' }],
    },
  },
);
