import type { Check } from '../results.js';
import { keyText } from './keys.js';

/**
 * The callers' own record of one scope's locks: a bit for each key, set from the grant until just
 * before the commit or rollback is sent. The cluster cannot have freed the key in that time, so a
 * second grant within it proves two holders.
 */
export class Holders {
  /** How often a key was granted while it was held. */
  clashes = 0;
  firstClash: number | undefined;
  readonly #bits: Int32Array;

  constructor(keyCount: number) {
    this.#bits = new Int32Array(Math.ceil(keyCount / 32));
  }

  granted(keys: readonly number[]): void {
    for (const key of keys) {
      const word = this.#bits[key >>> 5] ?? 0;
      if (word & (1 << key)) {
        this.clashes++;
        this.firstClash ??= key;
      }
      this.#bits[key >>> 5] = word | (1 << key);
    }
  }

  releasing(keys: readonly number[]): void {
    for (const key of keys) this.#bits[key >>> 5] = (this.#bits[key >>> 5] ?? 0) & ~(1 << key);
  }
}

export function checkOneHolder(scopes: readonly Holders[]): Check {
  const clashes = scopes.reduce((sum, holders) => sum + holders.clashes, 0);
  const first = scopes.find(({ firstClash }) => firstClash !== undefined)?.firstClash;
  return {
    label: 'No key had two holders',
    failure:
      first === undefined
        ? null
        : `Held keys were granted ${clashes} times, first ${keyText(first)}.`,
  };
}
