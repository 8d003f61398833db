/** `quorate serve`, with its connections sent through the run's proxies. */
import { parse } from 'node:path';
import { required } from '../../../src/common/assert.js';
import { readPlan } from '../plan.js';
import { breakLocks } from './breakage.js';
import { takeDetours } from './detour.js';

const config = required(process.argv[process.argv.indexOf('--config') + 1], 'a config file');
const { dir, name } = parse(config);
const plan = readPlan(dir);
takeDetours(required(plan.detours[name], `the detours of ${name}`));
if (plan.breakage === 'locks') breakLocks();
await import('../../../src/cli/main.js');
