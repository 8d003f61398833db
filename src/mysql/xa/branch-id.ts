import { randomBytes } from 'node:crypto';
import { QuorateError } from '../../client/index.js';

const MAX_XID_LENGTH = 64;
/** "QRAT" in ASCII. It sets our branches apart from those of any other transaction manager. */
const FORMAT_ID = 0x51524154;

/** What the database calls a branch. */
export interface BranchId {
  /** The global transaction. */
  readonly xid: string;
  /** The database's id and a random part. */
  readonly qualifier: string;
}

export function newBranchId(xid: string, databaseId: string): BranchId {
  if (xid.length > MAX_XID_LENGTH) {
    const message = `No cluster issued ${xid}: an XID has at most ${MAX_XID_LENGTH} characters.`;
    throw new QuorateError('NOT_ACTIVE', message, { xid });
  }
  return { xid, qualifier: `${databaseId}.${randomBytes(8).toString('hex')}` };
}

/** The id as XA statements take it. In hex, because an XID may come from a request's header. */
export function toSql({ xid, qualifier }: BranchId): string {
  const hex = (text: string): string => `X'${Buffer.from(text, 'latin1').toString('hex')}'`;
  return `${hex(xid)}, ${hex(qualifier)}, ${FORMAT_ID}`;
}

/** Reads a row of XA RECOVER, which lists the whole server, if it is one of this database's. */
export function fromRecoverRow(
  [formatId, xidLength, , data]: readonly (string | null)[],
  databaseId: string,
): BranchId | undefined {
  if (Number(formatId) !== FORMAT_ID || !data) return undefined;
  const id = { xid: data.slice(0, Number(xidLength)), qualifier: data.slice(Number(xidLength)) };
  return id.qualifier.startsWith(`${databaseId}.`) ? id : undefined;
}
