/** Fetches every tested release of Seata's client, so that CI can do that beside other work. */
import { libraries } from '../../bench/seata/java.js';
import { RELEASES } from './build.js';

for (const release of RELEASES) await libraries(release);
