import { QuorateError } from '../../client/index.js';
import type { Link } from '../driver/link.js';

/** What does not change about a database server while a pool is open. */
export interface Server {
  /** The pool's own database, which holds undo_log. */
  readonly home: string;
  readonly isMariadb: boolean;
  /** The form of a table's or schema's name in which equal names are the same string. */
  readonly foldName: (name: string) => string;
  /** The most bytes that we put into one statement. Hex doubles them, and the rest is to spare. */
  readonly statementBytes: number;
}

export async function readServer(link: Link): Promise<Server> {
  const [[home, version, lowerCaseNames, packetBytes] = []] = await link.readText(
    'SELECT DATABASE(), VERSION(), @@lower_case_table_names, @@max_allowed_packet',
  );
  if (!home) {
    throw new QuorateError(
      'INVALID_ARGUMENT',
      'The pool needs a database for its undo_log table. Name one in `uri` or `database`.',
    );
  }
  const foldName = (name: string): string => (lowerCaseNames === '0' ? name : name.toLowerCase());
  return {
    home: foldName(home),
    isMariadb: /mariadb/i.test(version ?? ''),
    foldName,
    statementBytes: Math.floor(Number(packetBytes) / 4) - 4,
  };
}
