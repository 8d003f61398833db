import java.util.function.BiConsumer;
import org.apache.seata.rm.tcc.api.BusinessActionContext;
import org.apache.seata.rm.tcc.api.BusinessActionContextParameter;
import org.apache.seata.rm.tcc.api.LocalTCC;
import org.apache.seata.saga.rm.api.CompensationBusinessAction;
import org.springframework.stereotype.Component;

/** A saga step by annotation, which only the newest client has. */
@LocalTCC
public interface Booking extends BiConsumer<String, String> {
  @CompensationBusinessAction(name = "book", compensationMethod = "compensate")
  void accept(String run, String compensate);

  boolean compensate(BusinessActionContext context);

  @Component("booking")
  class Bean implements Booking {
    private final Work work;

    public Bean(Work work) {
      this.work = work;
    }

    public void accept(String run, @BusinessActionContextParameter("compensate") String compensate) {
      work.run(run);
    }

    public boolean compensate(BusinessActionContext context) {
      return work.run((String) context.getActionContext("compensate"));
    }
  }
}
