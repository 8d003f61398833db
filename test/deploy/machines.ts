/**
 * Runs a deployment on this one machine. Two things change in its configs and command lines:
 * absolute paths move into a folder for each node, and each address becomes a port on loopback.
 */
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { get } from 'node:https';
import { delimiter, dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import { loadConfig } from '../../src/server/config/load-config.js';
import { freePorts, launch, scratchFolder } from '../support/cli.js';
import { PROGRAM } from '../support/program.js';
import type { DeployedNode } from './deployments.js';

const CLIENT_PORT = 8191;

/** The contents of a node's secrets folder, by file name. */
export type Secrets = Record<string, string>;

export async function setUpMachines(nodes: DeployedNode[], secrets: Secrets, program = PROGRAM) {
  const [folder, basePort] = [scratchFolder(), await freePorts()];
  symlinkSync(program, join(folder, 'quorate'));
  const PATH = [folder, dirname(process.execPath), process.env.PATH].join(delimiter);

  return nodes.map((node, own) => {
    const root = join(folder, node.host);
    const move = (words: string) => words.replace(/\/(etc|run|var)\//g, (top) => root + top);
    const localize = (words: string) =>
      move(words).replace(/([\w.-]+):(8\d{3})\b/g, (_, host, port) => {
        const isOwn = ['0.0.0.0', 'localhost'].includes(host);
        const position = isOwn ? own : nodes.findIndex((other) => other.host === host);
        expect(position, `the node named ${host}`).not.toBe(-1);
        return `127.0.0.1:${basePort + Number(port) - CLIENT_PORT + position}`;
      });
    const write = (path: string, contents: string) => {
      mkdirSync(dirname(move(path)), { recursive: true });
      writeFileSync(move(path), contents);
    };
    const environment = (change) =>
      Object.fromEntries(Object.entries(node.env).map(([name, value]) => [name, change(value)]));

    mkdirSync(move(node.volume), { recursive: true });
    for (const name in secrets) write(`${node.secretsFolder}/${name}`, secrets[name]);
    // Loopback needs no credentials, so the real addresses go through the config's checks first.
    for (const path in node.files) write(path, move(node.files[path]));
    const config = loadConfig({ file: move(node.command.at(-1)), env: environment(move) });
    for (const path in node.files) write(path, localize(node.files[path]));

    const exec = (command: string[]) =>
      launch([], { command: command.map(localize), env: { ...environment(localize), PATH } });
    return {
      ...node,
      config,
      address: localize(config.address),
      exec,
      move,
      start: () => exec(node.command),
      get: (url: string, token?: string) => httpsGet(localize(url), secrets['ca.crt'], token),
    };
  });
}

function httpsGet(url: string, ca: string, token?: string) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  return new Promise<{ status: number; body: string }>((resolve, reject) => {
    get(url, { ca, headers, agent: false }, (response) => {
      text(response).then((body) => resolve({ status: response.statusCode, body }), reject);
    }).on('error', reject);
  });
}
