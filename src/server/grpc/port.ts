/** Opens and closes a gRPC server's port. */
import { promisify } from 'node:util';
import { ServerCredentials, type Server } from '@grpc/grpc-js';
import { formatAddress, type Address } from '../config/values.js';
import { bindAll } from '../listen.js';

/** Listens on every address of the host. `setting` is the flag that an error tells users to change. */
export function listen(server: Server, address: Address, setting: string): Promise<void> {
  const bind = promisify(server.bindAsync.bind(server));
  return bindAll(address, setting, (target) =>
    bind(formatAddress(target), ServerCredentials.createInsecure()),
  );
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
