/** Opens and closes a gRPC server's port. */
import { lookup } from 'node:dns/promises';
import { promisify } from 'node:util';
import { ServerCredentials, type Server } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import { formatAddress, type Address } from '../config/values.js';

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

/** Listens on every address of the host. `setting` is the flag that an error tells users to change. */
export async function listen(server: Server, address: Address, setting: string): Promise<void> {
  const bind = promisify(server.bindAsync.bind(server));
  try {
    // Given the name, grpc-js would be content with ::1 while another process has 127.0.0.1.
    const hosts = new Set((await lookup(address.host, { all: true })).map((one) => one.address));
    let absent = 0;
    for (const host of hosts) {
      const target = formatAddress({ host, port: address.port });
      await bind(target, ServerCredentials.createInsecure()).catch((error: unknown) => {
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

/** Takes no new calls, and gives those under way `graceMs` to finish. */
export async function closeServer(server: Server, graceMs: number): Promise<void> {
  await new Promise<void>((resolve) => {
    const timer = setTimeout(resolve, graceMs);
    server.tryShutdown(() => {
      clearTimeout(timer);
      resolve();
    });
  });
  server.forceShutdown();
}
