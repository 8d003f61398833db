import { limits } from '../protocol/limits.js';
import { invalid } from './arguments.js';

/** The header that carries an XID from one service to the next. The name is Seata's. */
export const XID_HEADER = 'TX_XID';

/** A header as the usual HTTP libraries hand it over. */
export type XidHeaderValue = string | readonly string[] | null | undefined;

// Visible ASCII without the comma, which is how HTTP joins a header that was sent twice.
const XID = /^[\x21-\x2b\x2d-\x7e]+$/;

/** Returns undefined for a header that is absent or empty. */
export function parseXidHeader(header: unknown): string | undefined {
  const value: unknown = Array.isArray(header) && header.length <= 1 ? header[0] : header;
  if (value === undefined || value === null || value === '') return undefined;
  if (typeof value === 'string' && value.length <= limits.xidLength && XID.test(value))
    return value;
  throw invalid(`The XID (the ${XID_HEADER} header)`, 'one transaction id', header);
}
