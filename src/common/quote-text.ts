/** A SQL string literal that means the same in every sql_mode and connection character set. */
export function quoteText(text: string): string {
  return `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
}
