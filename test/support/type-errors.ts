import { fileURLToPath } from 'node:url';
import ts from 'typescript';

/** What the compiler finds wrong with a file of type assertions. */
export function typeErrors(url: URL): string[] {
  const file = fileURLToPath(url);
  const program = ts.createProgram([file], {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ESNext,
    types: ['node'],
  });
  return program.getSemanticDiagnostics(program.getSourceFile(file)).map((error) => {
    const { line } = error.file!.getLineAndCharacterOfPosition(error.start!);
    return `line ${line + 1}: ${ts.flattenDiagnosticMessageText(error.messageText, '\n')}`;
  });
}
