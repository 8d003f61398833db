import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import org.apache.seata.rm.RMClient;
import org.apache.seata.tm.TMClient;

/**
 * Puts load on any cluster that speaks Seata's protocol, through Seata's own client. It reads one
 * Plan a line as JSON and answers each with a Tally.Result, so that one warm JVM serves many runs.
 */
public class Driver {
  private static final String APPLICATION = "bench";
  private static final String GROUP = "default_tx_group";

  public static void main(String[] arguments) {
    try {
      serve();
      Runtime.getRuntime().halt(0);
    } catch (Throwable error) {
      error.printStackTrace();
      // The client's threads would keep the JVM alive.
      Runtime.getRuntime().halt(1);
    }
  }

  private static void serve() throws Exception {
    TMClient.init(APPLICATION, GROUP);
    RMClient.init(APPLICATION, GROUP);
    Branches branches = Branches.install();
    ObjectMapper json = new ObjectMapper();
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    System.out.println("{}");
    for (String line = input.readLine(); line != null; line = input.readLine()) {
      Load load = new Load(json.readValue(line, Load.Plan.class), branches);
      System.out.println(json.writeValueAsString(load.run()));
    }
  }
}
