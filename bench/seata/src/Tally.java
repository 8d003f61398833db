import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.atomic.AtomicReference;
import java.util.concurrent.atomic.LongAdder;
import org.HdrHistogram.ConcurrentHistogram;
import org.HdrHistogram.Histogram;

/** What one run has seen so far. */
class Tally {
  record Percentiles(double p50, double p90, double p99, double p999, double max) {
    static Percentiles of(Histogram microseconds) {
      return new Percentiles(
          at(microseconds, 50), at(microseconds, 90), at(microseconds, 99), at(microseconds, 99.9), at(microseconds, 100));
    }

    private static double at(Histogram microseconds, double percent) {
      return microseconds.getValueAtPercentile(percent) / 1000.0;
    }
  }

  /** driver.ts says what each means. */
  record Result(
      double seconds,
      long transactions,
      long transactionsPerSecond,
      long commitsPerSecond,
      Percentiles commitLatencyMs,
      Percentiles phaseTwoLatencyMs,
      double longestPauseMs,
      long[] commitsByCaller,
      long conflicts,
      long errors,
      String firstError,
      long undone,
      long unfinished) {}

  static class Entry {
    final long beganNanos;
    final AtomicInteger awaitedDatabases;
    volatile boolean rolledBack;

    Entry(long beganNanos, int databases) {
      this.beganNanos = beganNanos;
      awaitedDatabases = new AtomicInteger(databases);
    }
  }

  private static final long LONGEST_MICROS = TimeUnit.HOURS.toMicros(1);
  /** With no phase two for this long, the rest is not waited for. */
  private static final long STALL_LIMIT_NANOS = TimeUnit.SECONDS.toNanos(5);

  final LongAdder conflicts = new LongAdder();
  private final LongAdder errors = new LongAdder();
  private final AtomicReference<String> firstError = new AtomicReference<>();
  private final Map<String, Entry> open = new ConcurrentHashMap<>();
  private final Histogram commitLatency = new ConcurrentHistogram(LONGEST_MICROS, 3);
  private final Histogram phaseTwoLatency = new ConcurrentHistogram(LONGEST_MICROS, 3);
  private final long startNanos = System.nanoTime();
  private volatile long lastPhaseTwoNanos = startNanos;
  private long lastCommitNanos = startNanos;
  private long longestPauseNanos;
  private boolean timingPauses = true;

  Entry began(String xid, long beganNanos, int databases) {
    Entry entry = new Entry(beganNanos, databases);
    open.put(xid, entry);
    return entry;
  }

  synchronized void commitReturned(Entry entry) {
    long nowNanos = System.nanoTime();
    commitLatency.recordValue((nowNanos - entry.beganNanos) / 1000);
    if (timingPauses) longestPauseNanos = Math.max(longestPauseNanos, nowNanos - lastCommitNanos);
    lastCommitNanos = nowNanos;
  }

  synchronized long nanosSinceCommit() {
    return System.nanoTime() - lastCommitNanos;
  }

  /** Once no more transactions start, a gap between commits is no pause. */
  synchronized void stopTimingPauses() {
    timingPauses = false;
  }

  void branchCommitted(String xid, int database) {
    Entry entry = open.get(xid);
    if (entry == null || entry.awaitedDatabases.updateAndGet(bits -> bits & ~database) != 0) return;
    if (open.remove(xid) == null) return;
    long nowNanos = System.nanoTime();
    lastPhaseTwoNanos = nowNanos;
    phaseTwoLatency.recordValue((nowNanos - entry.beganNanos) / 1000);
  }

  void branchRolledBack(String xid) {
    Entry entry = open.get(xid);
    if (entry != null) entry.rolledBack = true;
  }

  /** For a transaction whose caller was told that it failed. */
  void forget(String xid) {
    open.remove(xid);
  }

  void failed(Exception error) {
    errors.increment();
    firstError.compareAndSet(null, error.toString());
  }

  /** Call it when every caller has returned: each open entry was then told that it committed. */
  Result finish(long endNanos, long[] commitsByCaller) throws InterruptedException {
    long returnedNanos = System.nanoTime();
    while (open.values().stream().anyMatch(entry -> !entry.rolledBack)
        && System.nanoTime() - Math.max(returnedNanos, lastPhaseTwoNanos) < STALL_LIMIT_NANOS) {
      Thread.sleep(5);
    }
    double seconds = (Math.max(endNanos, lastPhaseTwoNanos) - startNanos) / 1e9;
    long transactions = phaseTwoLatency.getTotalCount();
    long undone = open.values().stream().filter(entry -> entry.rolledBack).count();
    return new Result(
        seconds,
        transactions,
        Math.round(transactions / seconds),
        Math.round(commitLatency.getTotalCount() * 1e9 / (Math.max(endNanos, lastCommitNanos) - startNanos)),
        Percentiles.of(commitLatency),
        Percentiles.of(phaseTwoLatency),
        longestPauseNanos / 1e6,
        commitsByCaller,
        conflicts.sum(),
        errors.sum(),
        firstError.get(),
        undone,
        open.size() - undone);
  }
}
