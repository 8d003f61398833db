import com.fasterxml.jackson.databind.JsonNode;
import java.net.HttpURLConnection;
import java.net.Proxy;
import java.net.URL;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.function.BiConsumer;
import javax.sql.DataSource;
import org.apache.seata.core.context.RootContext;
import org.apache.seata.core.model.BranchType;
import org.apache.seata.rm.datasource.DataSourceProxy;
import org.apache.seata.rm.datasource.xa.DataSourceProxyXA;
import org.springframework.context.ApplicationContext;

/** The business code: a list of steps, as JSON. service.ts says what each kind of step does. */
public class Work {
  private final DataSource plain;
  private final DataSource xa;
  private final DataSource at;
  private final ApplicationContext spring;

  Work(DataSource plain, ApplicationContext spring) {
    this.plain = plain;
    this.xa = new DataSourceProxyXA(plain);
    this.at = new DataSourceProxy(plain);
    this.spring = spring;
  }

  public boolean run(String steps) {
    try {
      for (JsonNode step : Service.JSON.readTree(steps)) runStep(step.fieldNames().next(), step.elements().next());
      return true;
    } catch (RuntimeException error) {
      throw error;
    } catch (Exception error) {
      throw new IllegalStateException(error);
    }
  }

  @SuppressWarnings("unchecked")
  private void runStep(String kind, JsonNode value) throws Exception {
    switch (kind) {
      case "sql" -> execute(plain, value.asText(), true);
      case "at" -> execute(at, value.asText(), true);
      case "xa", "xaUndone" -> {
        // An application has one mode for all its data sources. This one has two.
        RootContext.bindBranchType(BranchType.XA);
        try {
          execute(xa, value.asText(), kind.equals("xa"));
        } finally {
          RootContext.unbindBranchType();
        }
      }
      case "tcc" -> spring.getBean(Reservation.class)
          .reserve(value.get("try").toString(), value.get("confirm").toString(), value.get("cancel").toString());
      case "compensable" -> spring.getBean("booking", BiConsumer.class)
          .accept(value.get("run").toString(), value.get("compensate").toString());
      case "call" -> call(value.asText());
      case "fail" -> throw new IllegalStateException(value.asText());
      default -> throw new IllegalArgumentException(kind);
    }
  }

  private static void execute(DataSource source, String sql, boolean commit) throws SQLException {
    try (Connection connection = source.getConnection()) {
      connection.setAutoCommit(false);
      try (Statement statement = connection.createStatement()) {
        statement.execute(sql);
      }
      if (commit) connection.commit();
      else connection.rollback();
    }
  }

  private static void call(String url) throws Exception {
    HttpURLConnection request = (HttpURLConnection) new URL(url).openConnection(Proxy.NO_PROXY);
    request.setRequestProperty("Connection", "close");
    if (RootContext.getXID() != null) request.setRequestProperty(RootContext.KEY_XID, RootContext.getXID());
    if (request.getResponseCode() != 200) throw new IllegalStateException("The called service failed");
    request.disconnect();
  }
}
