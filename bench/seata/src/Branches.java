import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.seata.core.exception.TransactionException;
import org.apache.seata.core.model.BranchStatus;
import org.apache.seata.core.model.BranchType;
import org.apache.seata.core.model.Resource;
import org.apache.seata.rm.AbstractResourceManager;
import org.apache.seata.rm.DefaultResourceManager;

/** AT branches with no database behind them: they take locks, and their phase two is only counted. */
class Branches extends AbstractResourceManager {
  /** Each has a bit, since phase two may be delivered twice. */
  enum Database implements Resource {
    ORDERS,
    STOCK;

    final int bit = 1 << ordinal();

    @Override
    public String getResourceGroupId() {
      return "DEFAULT";
    }

    @Override
    public String getResourceId() {
      return name();
    }

    @Override
    public BranchType getBranchType() {
      return BranchType.AT;
    }
  }

  /** What the AT proxy says of a branch under Spring's @Transactional. */
  private static final String EXPLICIT_TRANSACTION = "{\"autoCommit\":false}";

  private final Map<String, Resource> resources = new ConcurrentHashMap<>();
  volatile Tally tally = new Tally();

  static Branches install() {
    Branches branches = new Branches();
    DefaultResourceManager.get();
    DefaultResourceManager.mockResourceManager(BranchType.AT, branches);
    for (Database database : Database.values()) {
      branches.resources.put(database.name(), database);
      branches.registerResource(database);
    }
    return branches;
  }

  void register(String xid, Database database, String lockKey) throws TransactionException {
    branchRegister(BranchType.AT, database.name(), null, xid, EXPLICIT_TRANSACTION, lockKey);
  }

  @Override
  public BranchStatus branchCommit(BranchType type, String xid, long id, String resource, String data) {
    tally.branchCommitted(xid, Database.valueOf(resource).bit);
    return BranchStatus.PhaseTwo_Committed;
  }

  @Override
  public BranchStatus branchRollback(BranchType type, String xid, long id, String resource, String data) {
    tally.branchRolledBack(xid);
    return BranchStatus.PhaseTwo_Rollbacked;
  }

  @Override
  public Map<String, Resource> getManagedResources() {
    return resources;
  }

  @Override
  public BranchType getBranchType() {
    return BranchType.AT;
  }
}
