export { createAtPool } from './at/create-at-pool.js';
export type { AtOptions } from './at/options.js';
export { respectGlobalLocks } from './at/work.js';
export { createDriver, type Driver } from './driver/create-driver.js';
export { initDatabase, SCHEMA_DDL } from './schema.js';
export { createXaPool, type XaOptions } from './xa/create-xa-pool.js';
