/** From the text in which Seata's AT clients name rows to our locks. */
import { javaRowKeys } from '../../protocol/java-keys.js';
import { limits } from '../../protocol/limits.js';
import type { LockGroup } from '../../protocol/wire.js';
import { quote } from '../node/text.js';
import { Refusal } from './session.js';

const MYSQL_URL = /^jdbc:(?:mysql|mariadb)[\w+:]*\/\/[^/]*\/([^/?]+)(?:\?|$)/i;

/**
 * The scope of a database's locks. For MySQL it is the schema, so that writers meet however
 * they spell the host, and whether they run Java or Node. For others it is the URL, as in Seata.
 */
export function scopeOf(resourceId: string): string {
  const schema = MYSQL_URL.exec(resourceId)?.[1];
  if (schema === undefined) return resourceId;
  try {
    return decodeURIComponent(schema);
  } catch {
    return schema;
  }
}

/** Reads `table:row,row;table:row`. Seata escapes nothing, so a key that holds `;` may not parse. */
export function parseLockKey(resourceId: string, lockKey: string): LockGroup[] {
  const keys = new Set<string>();
  let length = 0;
  for (const group of lockKey.split(';')) {
    if (group === '') continue;
    const colon = group.indexOf(':');
    if (colon < 1) {
      throw Refusal.invalid(
        `The lock key has the part ${quote(group)} where table:rows belongs. A Seata client ` +
          'cannot lock a row whose primary key contains a semicolon.',
      );
    }
    const table = group.slice(0, colon + 1);
    for (const row of javaRowKeys(group.slice(colon + 1))) {
      // Each key repeats the table's name, so the keys can be far larger than their frame.
      length += table.length + row.length;
      if (length > limits.keyLengthPerBranch) {
        throw Refusal.invalid(
          `The lock keys have over ${limits.keyLengthPerBranch} characters. Write fewer rows at once.`,
        );
      }
      keys.add(table + row);
    }
  }
  return keys.size === 0 ? [] : [{ scope: scopeOf(resourceId), keys: [...keys] }];
}
