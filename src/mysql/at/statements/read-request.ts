import { QuorateError } from '../../../client/index.js';
import type { Call } from '../../driver/call.js';
import type { Link } from '../../driver/link.js';
import { ER_PARSE, errorNumber } from '../../../common/server-error.js';
import { traitsOf } from '../../sql/expressions.js';
import { NotUnderstood, refusal } from '../../sql/refusal.js';
import { isRowStatement, parseStatement, type Statement } from '../../sql/statement.js';
import type { Sql } from '../../sql/text.js';
import { type Nodes, tokenize, walk } from '../../sql/tokens.js';
import type { Environment } from '../environment.js';
import type { Request } from './run.js';

/** Understands a call, or throws the reason why it may not run in a global transaction. */
export async function readRequest(
  environment: Environment,
  link: Link,
  call: Call,
): Promise<{ request: Request; statement: Statement }> {
  const source = link.resolve(call);
  const prepared = call.method === 'execute';
  const { nodes, statement } = await parse(link, source.text);
  if (prepared && isRowStatement(statement)) checkValueCount(nodes, source);

  const traits = traitsOf(statement.kind === 'insert' ? statement.expressions : nodes);
  if (traits.calls.has('ROW_COUNT')) {
    throw refusal(
      'ROW_COUNT() would count the rows of our own queries',
      "Use the result's affectedRows.",
    );
  }
  const storedFunctions = new Set<string>();
  for (const dotted of traits.unknownCalls) {
    const [name = '', schema = await link.database()] = dotted.toReversed();
    if (schema === undefined) continue;
    const qualified = { schema: environment.server.foldName(schema), name };
    if (environment.allowsFunction(qualified)) {
      storedFunctions.add(name.toUpperCase());
      continue;
    }
    const isStored =
      (await environment.catalog.isStoredFunction(qualified)) ||
      (dotted.length > 1 && (await environment.catalog.isPackage(schema)));
    if (!isStored) continue;
    throw refusal(
      `the stored function ${schema}.${name} can write, whatever it declares`,
      `If it writes nothing, add '${schema}.${name}' to the pool's allowFunctions option.`,
    );
  }
  return {
    statement,
    request: { source, nodes, options: call.options, prepared, storedFunctions, traits },
  };
}

async function parse(link: Link, text: string): Promise<{ nodes: Nodes; statement: Statement }> {
  try {
    const nodes = tokenize(text, link.backslashEscapes);
    return { nodes, statement: parseStatement(nodes) };
  } catch (error) {
    if (!(error instanceof NotUnderstood)) throw error;
    // A mistake in the SQL gets the server's own error, as on a plain pool.
    const own = await link.findError(text);
    throw errorNumber(own) === ER_PARSE ? own : error;
  }
}

function checkValueCount(nodes: Nodes, { values }: Sql): void {
  let placeholders = 0;
  walk(nodes, (node) => (placeholders += node.kind === 'placeholder' ? 1 : 0));
  if (placeholders === values.length) return;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    `The statement has ${placeholders} placeholders, but was given ${values.length} values.`,
  );
}
