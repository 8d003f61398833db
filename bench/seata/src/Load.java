import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import org.apache.seata.core.context.RootContext;
import org.apache.seata.core.exception.TransactionException;
import org.apache.seata.core.exception.TransactionExceptionCode;
import org.apache.seata.tm.api.GlobalTransaction;
import org.apache.seata.tm.api.GlobalTransactionContext;

/** One run of one workload. */
class Load {
  /** `callers` is for locks and hot-row, `lockRetryMs` for hot-row, and `perSecond` for failover. */
  record Plan(String workload, double seconds, int callers, int lockRetryMs, int perSecond) {}

  private interface Body {
    void registerBranches(String xid) throws TransactionException, InterruptedException;
  }

  private static final int KEY_SPACE = 10_000_000;
  private static final int TIMEOUT_MS = 60_000;
  private static final long PAUSE_AFTER_ERROR_MS = 50;
  private static final long RECOVERY_LIMIT_NANOS = TimeUnit.SECONDS.toNanos(30);
  private static final long FLOWING_NANOS = TimeUnit.MILLISECONDS.toNanos(100);
  private static final int BOTH = Branches.Database.ORDERS.bit | Branches.Database.STOCK.bit;

  private final Plan plan;
  private final Branches branches;
  private final Tally tally = new Tally();
  private final ExecutorService threads = Executors.newCachedThreadPool();
  private final long endNanos;
  private final String hotRow = "account:" + randomRow();

  Load(Plan plan, Branches branches) {
    this.plan = plan;
    this.branches = branches;
    branches.tally = tally;
    endNanos = System.nanoTime() + (long) (plan.seconds * 1e9);
  }

  Tally.Result run() throws InterruptedException {
    long[] commitsByCaller = new long[plan.callers];
    switch (plan.workload) {
      case "locks" -> startCallers(commitsByCaller, BOTH, this::lockRandomRows);
      case "hot-row" -> startCallers(commitsByCaller, Branches.Database.ORDERS.bit, this::lockHotRow);
      case "failover" -> startAtFixedRate();
      default -> throw new IllegalArgumentException("There is no workload " + plan.workload);
    }
    threads.shutdown();
    if (!threads.awaitTermination((long) plan.seconds + 300, TimeUnit.SECONDS)) {
      throw new IllegalStateException("Some callers still wait, five minutes after the run.");
    }
    return tally.finish(endNanos, commitsByCaller);
  }

  /** Each caller starts its next transaction as soon as its last commit has returned. */
  private void startCallers(long[] commitsByCaller, int databases, Body body) {
    for (int position = 0; position < plan.callers; position++) {
      int caller = position;
      threads.execute(() -> {
        while (System.nanoTime() < endNanos) {
          if (transact(databases, body)) commitsByCaller[caller]++;
        }
      });
    }
  }

  /**
   * A request to a dead node waits out the client's timeout, so a fixed set of callers would only
   * measure that timeout. This goes on past its time until commits flow again.
   */
  private void startAtFixedRate() {
    long dueNanos = System.nanoTime();
    while (dueNanos < endNanos || tally.nanosSinceCommit() > FLOWING_NANOS) {
      if (dueNanos > endNanos + RECOVERY_LIMIT_NANOS) throw new IllegalStateException("The cluster did not recover.");
      threads.execute(() -> transact(BOTH, this::lockRandomRows));
      dueNanos += 1_000_000_000L / plan.perSecond;
      LockSupport.parkNanos(dueNanos - System.nanoTime());
    }
    tally.stopTimingPauses();
  }

  private void lockRandomRows(String xid) throws TransactionException {
    for (Branches.Database database : Branches.Database.values()) {
      branches.register(xid, database, "account:" + randomRow() + "," + randomRow());
    }
  }

  /** It polls as Seata's AT proxy does, but gives up only at the end of the run. */
  private void lockHotRow(String xid) throws TransactionException, InterruptedException {
    while (true) {
      try {
        branches.register(xid, Branches.Database.ORDERS, hotRow);
        return;
      } catch (TransactionException error) {
        if (!isConflict(error) || System.nanoTime() > endNanos) throw error;
        tally.conflicts.increment();
        Thread.sleep(plan.lockRetryMs);
      }
    }
  }

  private boolean transact(int databases, Body body) {
    long beganNanos = System.nanoTime();
    GlobalTransaction transaction = GlobalTransactionContext.createNew();
    try {
      transaction.begin(TIMEOUT_MS, "bench");
      Tally.Entry entry = tally.began(transaction.getXid(), beganNanos, databases);
      body.registerBranches(transaction.getXid());
      transaction.commit();
      // The API leaves this to its caller, and @GlobalTransactional throws on just these.
      switch (transaction.getLocalStatus()) {
        case TimeoutRollbacking, TimeoutRollbacked, Finished ->
          throw new TransactionException("The commit was answered with " + transaction.getLocalStatus());
        default -> tally.commitReturned(entry);
      }
      return true;
    } catch (Exception error) {
      abandon(transaction, error);
      return false;
    } finally {
      RootContext.unbind();
    }
  }

  private void abandon(GlobalTransaction transaction, Exception cause) {
    boolean failed = !isConflict(cause);
    if (failed) tally.failed(cause);
    else tally.conflicts.increment();
    if (transaction.getXid() != null) {
      tally.forget(transaction.getXid());
      try {
        transaction.rollback();
      } catch (Exception error) {
        if (!failed) tally.failed(error);
      }
    }
    if (failed) LockSupport.parkNanos(TimeUnit.MILLISECONDS.toNanos(PAUSE_AFTER_ERROR_MS));
  }

  private static boolean isConflict(Exception error) {
    return error instanceof TransactionException refusal
        && (refusal.getCode() == TransactionExceptionCode.LockKeyConflict
            || refusal.getCode() == TransactionExceptionCode.LockKeyConflictFailFast);
  }

  private static int randomRow() {
    return ThreadLocalRandom.current().nextInt(KEY_SPACE);
  }
}
