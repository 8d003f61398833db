-- The tables in which Seata's state machine engine keeps its log.
CREATE TABLE seata_state_machine_def (
  id VARCHAR(32) PRIMARY KEY, name VARCHAR(128), tenant_id VARCHAR(32), app_name VARCHAR(32),
  type VARCHAR(20), comment_ VARCHAR(255), ver VARCHAR(16), gmt_create DATETIME(3),
  status VARCHAR(2), content TEXT, recover_strategy VARCHAR(16)
);
CREATE TABLE seata_state_machine_inst (
  id VARCHAR(128) PRIMARY KEY, machine_id VARCHAR(32), tenant_id VARCHAR(32),
  parent_id VARCHAR(128), business_key VARCHAR(48), start_params TEXT, end_params TEXT, excep BLOB,
  status VARCHAR(2), compensation_status VARCHAR(2), is_running TINYINT(1),
  gmt_started DATETIME(3), gmt_updated DATETIME(3), gmt_end DATETIME(3)
);
CREATE TABLE seata_state_inst (
  id VARCHAR(48), machine_inst_id VARCHAR(128), name VARCHAR(128), type VARCHAR(20),
  service_name VARCHAR(128), service_method VARCHAR(128), service_type VARCHAR(16),
  business_key VARCHAR(48), state_id_compensated_for VARCHAR(50), state_id_retried_for VARCHAR(50),
  is_for_update TINYINT(1), input_params TEXT, output_params TEXT, status VARCHAR(2), excep BLOB,
  gmt_started DATETIME(3), gmt_updated DATETIME(3), gmt_end DATETIME(3),
  PRIMARY KEY (id, machine_inst_id)
);

-- The application's own.
CREATE TABLE account (id INT PRIMARY KEY AUTO_INCREMENT, balance INT NOT NULL);
