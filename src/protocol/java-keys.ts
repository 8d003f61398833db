/** Lock keys as Seata's Java client spells them. Nodes and the AT pool must read them alike. */

/** Later clients print a binary key as its bytes, with commas that do not separate rows. */
const BYTE_LIST = /\[-?\d[-\d, ]*\]/g;
/** Earlier ones print the address of the array, which differs each time the row is read. */
const ARRAY_ADDRESS = /\[B@[\da-f]+/g;

/** The locks for the comma-separated rows of one table. The empty string is a key like any other. */
export function javaRowKeys(rows: string): string[] {
  return (
    rows
      .replace(BYTE_LIST, (bytes) => bytes.replaceAll(', ', ' '))
      // Such rows cannot be told apart, so they share a lock rather than have none.
      .replace(ARRAY_ADDRESS, '[B')
      .split(',')
  );
}
