import { createHash, timingSafeEqual } from 'node:crypto';
import { isToken, TOKEN_FORM } from '../../protocol/credentials.js';

/** One token a line. An error names the line and never quotes it. */
export function parseTokens(text: string): string[] {
  return text.split('\n').flatMap((raw, position) => {
    const line = raw.trim();
    if (line === '' || line.startsWith('#')) return [];
    if (isToken(line)) return [line];
    throw new Error(`Line ${position + 1} is no token. A token is ${TOKEN_FORM}.`);
  });
}

/** The token that a caller with this file sends. */
export function firstToken(text: string): string {
  const [first] = parseTokens(text);
  if (first === undefined) throw new Error('It holds no token. Write one on a line of its own.');
  return first;
}

/** Digests have one length, so comparing them tells nothing of a token's. */
export const digestOf = (token: string): Buffer => createHash('sha256').update(token).digest();

/** Takes the same time wherever, and however nearly, it matches. */
export function isAmong(digest: Buffer, known: readonly Buffer[]): boolean {
  return known.filter((candidate) => timingSafeEqual(candidate, digest)).length > 0;
}
