import org.apache.seata.rm.tcc.api.BusinessActionContext;
import org.apache.seata.rm.tcc.api.BusinessActionContextParameter;
import org.apache.seata.rm.tcc.api.BusinessActionContextUtil;
import org.apache.seata.rm.tcc.api.LocalTCC;
import org.apache.seata.rm.tcc.api.TwoPhaseBusinessAction;

/** A TCC action. One of its ends is stored with the branch, and the other is reported by the try. */
@LocalTCC
public interface Reservation {
  @TwoPhaseBusinessAction(name = "reserve", commitMethod = "confirm", rollbackMethod = "cancel")
  void reserve(String attempt, String confirm, @BusinessActionContextParameter("cancel") String cancel);

  boolean confirm(BusinessActionContext context);

  boolean cancel(BusinessActionContext context);

  class Bean implements Reservation {
    private final Work work;

    public Bean(Work work) {
      this.work = work;
    }

    // Some releases read the parameter's annotation here, and some on the interface.
    public void reserve(String attempt, String confirm, @BusinessActionContextParameter("cancel") String cancel) {
      work.run(attempt);
      BusinessActionContextUtil.addContext("confirm", confirm);
    }

    public boolean confirm(BusinessActionContext context) {
      return work.run((String) context.getActionContext("confirm"));
    }

    public boolean cancel(BusinessActionContext context) {
      return work.run((String) context.getActionContext("cancel"));
    }
  }
}
