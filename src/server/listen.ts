/** Opens a port on every address of a host, with errors that say what to change. */
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import type { Server } from 'node:net';
import { errorMessage } from '../common/error-message.js';
import { formatAddress, type Address } from './config/values.js';

function explain(reason: string, setting: string): string {
  if (reason.includes('EADDRINUSE')) {
    return `The port is in use. Stop whatever has it, or choose another with ${setting}.`;
  }
  if (reason.includes('EACCES')) return `Permission is denied. Give ${setting} a port above 1023.`;
  if (/EADDRNOTAVAIL|ENOTFOUND|EAI_AGAIN/.test(reason)) {
    return `That is not an address of this machine. Correct ${setting}.`;
  }
  return `${reason}. Check ${setting}.`;
}

async function bindAll(
  address: Address,
  setting: string,
  bind: (address: Address) => Promise<unknown>,
): Promise<void> {
  try {
    // Given the name, a server would be content with ::1 while another process has 127.0.0.1.
    const hosts = new Set((await lookup(address.host, { all: true })).map((one) => one.address));
    let absent = 0;
    for (const host of hosts) {
      await bind({ host, port: address.port }).catch((error: unknown) => {
        // A name may list an IPv6 address on a machine that has none.
        const isAbsent = /EADDRNOTAVAIL|EAFNOSUPPORT/.test(errorMessage(error));
        if (!isAbsent || ++absent === hosts.size) throw error;
      });
    }
  } catch (error) {
    const reason = explain(errorMessage(error), setting);
    throw new Error(`Cannot listen on ${formatAddress(address)}. ${reason}`, { cause: error });
  }
}

/**
 * Makes a server for each address, and adds it to `servers`, for closing. `setting` is the flag that
 * an error tells users to change.
 */
export function listenOn<Kind extends Server>(
  address: Address,
  setting: string,
  servers: Kind[],
  create: () => Kind,
): Promise<void> {
  return bindAll(address, setting, async (target) => {
    const server = create();
    await once(server.listen(target), 'listening');
    // From here on an error is one failed accept, as when the process is out of descriptors.
    servers.push(server.on('error', () => undefined));
  });
}
