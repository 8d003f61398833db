/** Decides whether a token allows a call. Every port asks the same gate. */
import type { Log } from '../node/ports.js';
import type { Access, Right } from './access.js';
import { digestOf, isAmong } from './tokens.js';

export interface Denial {
  /** A forbidden caller has a good token, but for something else. */
  readonly kind: 'unauthenticated' | 'forbidden';
  readonly message: string;
}

interface Pass {
  readonly access: Access;
  readonly digest: Buffer;
  readonly revoke: (denial: Denial) => void;
}

const unauthenticated = (message: string): Denial => ({ kind: 'unauthenticated', message });

function digestIn(authorization: string | undefined): Buffer | undefined {
  const token = /^Bearer +(\S+) *$/i.exec(authorization ?? '')?.[1];
  return token === undefined ? undefined : digestOf(token);
}

export class Gate {
  /** A right that is absent is everyone's. One with an empty list is nobody's. */
  readonly #digests = new Map<Right, readonly Buffer[]>();
  readonly #passes = new Set<Pass>();
  readonly #log: Log;

  /** `log` gets a line for each denial, so it should be one that drops repeats. */
  constructor(log: Log) {
    this.#log = log;
  }

  /** Replaces the tokens that have a right, and ends the calls that no token allows any more. */
  setTokens(right: Right, tokens: readonly string[]): void {
    this.#digests.set(right, tokens.map(digestOf));
    for (const pass of this.#passes) {
      if (!this.#judge(pass.access, pass.digest)) continue;
      this.#passes.delete(pass);
      pass.revoke(unauthenticated('The token was revoked.'));
    }
  }

  /** `authorization` is the header's value, and `from` the caller's address. */
  check(access: Access, authorization: string | undefined, from: string): Denial | undefined {
    if (this.#isOpen(access)) return undefined;
    const denial = this.#judge(access, digestIn(authorization));
    if (denial) this.#log.warn({ from, needs: access }, `Refused a call. ${denial.message}`);
    return denial;
  }

  /** Watches the token of a call that has passed `check`, until the returned function is called. */
  watch(access: Access, authorization: string | undefined, revoke: Pass['revoke']): () => void {
    const digest = this.#isOpen(access) ? undefined : digestIn(authorization);
    if (!digest) return () => undefined;
    const pass = { access, digest, revoke };
    this.#passes.add(pass);
    return () => void this.#passes.delete(pass);
  }

  #isOpen(access: Access): boolean {
    return access === 'public' || !this.#digests.has(access === 'any' ? 'client' : access);
  }

  #judge(access: Access, digest: Buffer | undefined): Denial | undefined {
    if (!digest) return unauthenticated('The node requires a token, and none was sent.');
    const rights = [...this.#digests]
      .filter(([, known]) => isAmong(digest, known))
      .map(([right]) => right);
    if (rights.length === 0) return unauthenticated('The node does not know the token.');
    if (rights.some((right) => (access === 'any' ? right !== 'peer' : right === access))) {
      return undefined;
    }
    const needed = access === 'any' ? 'client or admin' : access;
    return { kind: 'forbidden', message: `The token does not have the ${needed} right.` };
  }
}
