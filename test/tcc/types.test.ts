import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import ts from 'typescript';
import { expect, test } from 'vitest';

test('the types of arguments, results and the connection are inferred', () => {
  const file = fileURLToPath(new URL('types.ts', import.meta.url));
  const program = ts.createProgram([file], {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ESNext,
    types: ['node'],
  });
  const errors = program.getSemanticDiagnostics(program.getSourceFile(file)).map((error) => {
    const { line } = error.file!.getLineAndCharacterOfPosition(error.start!);
    return `line ${line + 1}: ${ts.flattenDiagnosticMessageText(error.messageText, '\n')}`;
  });
  expect(errors).toEqual([]);
});

test('importing the SDK loads no database driver', async () => {
  const entry = new URL('../../dist/src/client/index.js', import.meta.url);
  const script = `import(${JSON.stringify(entry)}).then(() => console.log(Object.keys(require.cache).join()))`;
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', script]);
  expect(stdout).toContain('grpc-js');
  expect(stdout).not.toContain('mysql2');
});
