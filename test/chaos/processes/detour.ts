import net from 'node:net';
import type { Detours } from '../plan.js';

/**
 * Sends this process's connections through proxies of its own, as a routing table would. A node has
 * one advertised address for all, so a proxy at that address could not tell who is calling.
 */
export function takeDetours(detours: Detours): void {
  const connect = net.connect as (...parameters: unknown[]) => net.Socket;
  const reroute = (port: number | string): number | string => detours[Number(port)] ?? port;
  net.connect = ((target: number | net.TcpNetConnectOpts, ...rest: unknown[]) =>
    connect(
      typeof target === 'object' ? { ...target, port: reroute(target.port) } : reroute(target),
      ...rest,
    )) as typeof net.connect;
}
