/** Makes a node take a snapshot, and watches its event loop from outside. */
import { execFile } from 'node:child_process';
import { Agent, get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { LocalNode } from '../src/cli/local/layout.js';

const PING_PAUSE_MS = 2;

/** A backup is a snapshot. It runs in a process of its own, since checking the file takes time. */
async function backUp({ address }: LocalNode, file: string): Promise<void> {
  const program = fileURLToPath(new URL('../src/cli/main.js', import.meta.url));
  const args = [program, 'backup', file, '--endpoints', address];
  // The user's variables may hold a token or ask for TLS, and are meant for another cluster.
  await promisify(execFile)(process.execPath, args, { env: {} });
}

function ping({ httpAddress }: LocalNode, agent: Agent): Promise<void> {
  return new Promise((resolve, reject) => {
    get(`http://${httpAddress}/healthz`, { agent }, (response) => {
      response.resume().on('end', resolve).on('error', reject);
    }).on('error', reject);
  });
}

/**
 * The longest that the leader's liveness probe takes during a snapshot. The probe needs one turn of
 * the event loop and no disk, so no hold of the loop was much longer.
 */
export async function longestHoldMs(leader: LocalNode, file: string): Promise<number> {
  const agent = new Agent({ keepAlive: true });
  const finished = new AbortController();
  let longestMs = 0;
  const watch = async (): Promise<void> => {
    while (!finished.signal.aborted) {
      const startMs = performance.now();
      await ping(leader, agent);
      longestMs = Math.max(longestMs, performance.now() - startMs);
      await sleep(PING_PAUSE_MS);
    }
  };
  try {
    await ping(leader, agent);
    await Promise.all([watch(), backUp(leader, file).finally(() => finished.abort())]);
    return longestMs;
  } finally {
    agent.destroy();
  }
}
