import type { Outcome } from './transaction.js';

const IDS_PER_PAGE = 4096;

/** An outcome is stored as its place in this list, so the order is part of the data format. */
const OUTCOME_CODES = [
  undefined,
  'commit',
  'requested',
  'timeout',
  'phase-one-failed',
  'operator',
] as const satisfies readonly (Outcome | undefined)[];

export interface OutcomePage {
  readonly number: number;
  readonly lastWriteMs: number;
  readonly codes: Uint8Array;
}

interface Page {
  lastWriteMs: number;
  codes: Uint8Array;
  /** A snapshot holds `codes`, so they must be copied before the next write. */
  shared: boolean;
}

/** The outcomes of finished transactions. Ids are sequential, so each costs one byte. */
export class Outcomes {
  readonly #pages = new Map<number, Page>();

  get bytes(): number {
    return this.#pages.size * IDS_PER_PAGE;
  }

  get(transactionId: number): Outcome | undefined {
    const page = this.#pages.get(Math.floor(transactionId / IDS_PER_PAGE));
    return OUTCOME_CODES[page?.codes[transactionId % IDS_PER_PAGE] ?? 0];
  }

  record(transactionId: number, outcome: Outcome, nowMs: number): void {
    const number = Math.floor(transactionId / IDS_PER_PAGE);
    let page = this.#pages.get(number);
    if (!page) {
      page = { lastWriteMs: nowMs, codes: new Uint8Array(IDS_PER_PAGE), shared: false };
      this.#pages.set(number, page);
    } else if (page.shared) {
      page.codes = new Uint8Array(page.codes);
      page.shared = false;
    }
    page.codes[transactionId % IDS_PER_PAGE] = OUTCOME_CODES.indexOf(outcome);
    page.lastWriteMs = nowMs;
  }

  /** Whether `forget` would drop anything. */
  hasOlderThan(beforeMs: number): boolean {
    for (const page of this.#pages.values()) if (page.lastWriteMs < beforeMs) return true;
    return false;
  }

  /** Drops the pages whose transactions all finished before this time. */
  forget(beforeMs: number): void {
    for (const [number, page] of this.#pages) {
      if (page.lastWriteMs < beforeMs) this.#pages.delete(number);
    }
  }

  /** The pages as they are now, whatever is recorded later. */
  capture(): OutcomePage[] {
    return Array.from(this.#pages, ([number, page]) => {
      page.shared = true;
      return { number, lastWriteMs: page.lastWriteMs, codes: page.codes };
    });
  }

  load({ number, lastWriteMs, codes }: OutcomePage): void {
    this.#pages.set(number, { lastWriteMs, codes, shared: true });
  }
}
