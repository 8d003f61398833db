const LONGEST_PAUSE_MS = 30_000;
/** A report that is slow to make is asked for less often, to leave the leader to its work. */
const PAUSE_PER_MS_TAKEN = 5;

interface FeedOptions<Report> {
  readonly everyMs: number;
  readonly fetch: () => Promise<Report>;
  readonly show: (report: Report) => void;
  readonly fail: (error: unknown) => void;
  /** It then keeps its pace however long a report takes. */
  readonly steady?: boolean;
}

/** Keeps one part of the page current, and returns the function that ends this. */
export function startFeed<Report>(options: FeedOptions<Report>): () => void {
  let stopped = false;
  let timer: number | undefined;
  const poll = async (): Promise<void> => {
    const startedMs = performance.now();
    let pauseMs = options.everyMs;
    try {
      const report = await options.fetch();
      const slowedMs = PAUSE_PER_MS_TAKEN * (performance.now() - startedMs);
      if (!options.steady) pauseMs = Math.min(Math.max(pauseMs, slowedMs), LONGEST_PAUSE_MS);
      if (!stopped) options.show(report);
    } catch (error) {
      if (!stopped) options.fail(error);
    }
    if (!stopped) timer = setTimeout(() => void poll(), pauseMs);
  };
  void poll();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
