import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.mysql.cj.jdbc.MysqlDataSource;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.Executors;
import org.apache.seata.core.context.RootContext;
import org.apache.seata.saga.engine.config.DbStateMachineConfig;
import org.apache.seata.saga.engine.impl.ProcessCtrlStateMachineEngine;
import org.apache.seata.saga.rm.StateMachineEngineHolder;
import org.apache.seata.saga.statelang.domain.StateMachineInstance;
import org.apache.seata.spring.annotation.GlobalTransactionScanner;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;

/**
 * An ordinary Spring application on Seata's client, which knows nothing of Quorate. A test posts it
 * the work to do, and it answers with the outcome that its own code saw.
 */
public class Service {
  static final ObjectMapper JSON = new ObjectMapper();
  private static final String GROUP = "default_tx_group";

  private final AnnotationConfigApplicationContext spring = new AnnotationConfigApplicationContext();
  private final DbStateMachineConfig sagaConfig = new DbStateMachineConfig();
  private final ProcessCtrlStateMachineEngine sagas = new ProcessCtrlStateMachineEngine();

  /** The arguments are the application's id and a JDBC URL. */
  public static void main(String[] arguments) throws Exception {
    HttpServer server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
    try {
      server.createContext("/", new Service(arguments[0], arguments[1])::handle);
    } catch (Throwable error) {
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
    server.setExecutor(Executors.newCachedThreadPool());
    server.start();
    System.out.println("port " + server.getAddress().getPort());
    // The input ends when the test does, however it ends.
    System.in.readAllBytes();
    Runtime.getRuntime().halt(0);
  }

  private Service(String application, String jdbcUrl) throws Exception {
    MysqlDataSource database = new MysqlDataSource();
    database.setUrl(jdbcUrl);

    spring.registerBean(GlobalTransactionScanner.class, () -> new GlobalTransactionScanner(application, GROUP));
    spring.registerBean("work", Work.class, () -> new Work(database, spring));
    spring.register(Transactions.class, Reservation.Bean.class);
    if (Boolean.getBoolean("compensable")) spring.register(Class.forName("Booking$Bean"));
    spring.refresh();

    sagaConfig.setApplicationContext(spring);
    sagaConfig.setApplicationId(application);
    sagaConfig.setTxServiceGroup(GROUP);
    sagaConfig.setDataSource(database);
    sagaConfig.setSagaJsonParser("jackson");
    sagaConfig.setResources(new String[] {"classpath*:sagas/*.json"});
    sagaConfig.afterPropertiesSet();
    sagas.setStateMachineConfig(sagaConfig);
    new StateMachineEngineHolder().setStateMachineEngine(sagas);
  }

  private void handle(HttpExchange exchange) throws IOException {
    Map<String, String> outcome = new HashMap<>();
    String xid = exchange.getRequestHeaders().getFirst(RootContext.KEY_XID);
    if (xid != null) RootContext.bind(xid);
    try {
      serve(exchange.getRequestURI().getPath(), JSON.readTree(exchange.getRequestBody()), outcome);
    } catch (Throwable error) {
      StringBuilder causes = new StringBuilder();
      for (Throwable cause = error; cause != null; cause = cause.getCause()) causes.append(cause).append('\n');
      outcome.put("error", causes.toString());
    } finally {
      RootContext.unbind();
    }
    exchange.sendResponseHeaders(200, 0);
    JSON.writeValue(exchange.getResponseBody(), outcome);
  }

  private void serve(String path, JsonNode request, Map<String, String> outcome) throws Exception {
    Transactions transactions = spring.getBean(Transactions.class);
    Transactions.Body body = () -> {
      outcome.put("xid", RootContext.getXID());
      spring.getBean(Work.class).run(request.toString());
    };
    switch (path) {
      case "/transaction" -> transactions.run(body);
      case "/short-transaction" -> transactions.runBriefly(body);
      case "/global-lock" -> transactions.runLocked(body);
      case "/join" -> body.run();
      case "/saga" -> runSaga(request, outcome);
      default -> throw new IllegalArgumentException(path);
    }
  }

  private void runSaga(JsonNode request, Map<String, String> outcome) {
    int timeoutMs = request.get("timeoutMs").asInt();
    sagaConfig.setTransOperationTimeout(timeoutMs);
    sagaConfig.setServiceInvokeTimeout(timeoutMs);
    sagaConfig.setSagaBranchRegisterEnable(request.get("registerSteps").asBoolean());
    Map<String, Object> input = new HashMap<>();
    request.get("input").fields().forEachRemaining(field -> input.put(field.getKey(), field.getValue().toString()));
    StateMachineInstance run = sagas.start(request.get("machine").asText(), null, input);
    outcome.put("xid", run.getId());
    outcome.put("status", String.valueOf(run.getStatus()));
    outcome.put("compensation", String.valueOf(run.getCompensationStatus()));
  }
}
