/** Bounds users' text for messages, logs and the state. */

/** For a message: bounded, and with its control characters escaped. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}...` : text);
}

/**
 * Never between the halves of a surrogate pair: a lone one reads back differently from the log, and
 * grpc-js throws on it in a status.
 */
export function cut(text: string, length: number): string {
  return text.length <= length ? text : text.slice(0, length).replace(/[\ud800-\udbff]$/, '');
}
