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
};

// These parts run unchanged in the simulator, so they take time, randomness and I/O as arguments.
const deterministic = ['src/raft/**', 'src/coordinator/**', 'src/server/node/**'];

function layerRule([layer, allowed]) {
  const forbidden = [...Object.keys(layers), 'cli', 'bench'].filter(
    (other) => other !== layer && other !== 'common' && !allowed.includes(other),
  );
  const patterns = [
    {
      regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
      message: `src/${layer} may import only: ${['common', ...allowed].join(', ')}.`,
    },
  ];
  if (layer !== 'storage') {
    patterns.push({ regex: '^(classic-)?level$', message: 'Only src/storage opens LevelDB.' });
  }
  return {
    files: [`src/${layer}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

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
