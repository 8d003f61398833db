import org.apache.seata.spring.annotation.GlobalLock;
import org.apache.seata.spring.annotation.GlobalTransactional;

public class Transactions {
  public interface Body {
    void run() throws Exception;
  }

  @GlobalTransactional(timeoutMills = 120_000)
  public void run(Body body) throws Exception {
    body.run();
  }

  @GlobalTransactional(timeoutMills = 3000)
  public void runBriefly(Body body) throws Exception {
    body.run();
  }

  @GlobalLock
  public void runLocked(Body body) throws Exception {
    body.run();
  }
}
