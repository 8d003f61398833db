/** Makes a local cluster require a token, from now on and however its nodes are started. */
import { randomBytes } from 'node:crypto';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Document, parseDocument } from 'yaml';
import { readConfigFile } from '../../server/config/config-file.js';
import { readTextFile } from '../../server/config/text-file.js';
import { formatAddress, parseAddress } from '../../server/config/values.js';
import { parseTokens } from '../../server/security/tokens.js';
import type { LocalNode, NodeSettings } from './layout.js';
import { SEATA_PORT_OFFSET } from './ports.js';

const TOKEN_FILE = 'tokens';
const PEER_TOKEN_FILE = 'peer-tokens';

function writeSecret(path: string, token: string): void {
  // A mode applies only to a new file.
  rmSync(path, { force: true });
  writeFileSync(path, `${token}\n`, { mode: 0o600 });
}

/** An undefined value removes its key. */
function editConfig(path: string, changes: NodeSettings): void {
  const parsed = parseDocument(readTextFile(path), { schema: 'failsafe' });
  // Comments survive, unless the file has something that only our own reader takes.
  const document = parsed.errors.length === 0 ? parsed : new Document(readConfigFile(path));
  for (const [key, value] of Object.entries(changes)) {
    if (value === undefined) document.delete(key);
    else document.set(key, value);
  }
  writeFileSync(path, document.toString());
}

function usualSeataAddress({ address }: LocalNode): string {
  const { host, port } = parseAddress(address);
  return formatAddress({ host, port: port + SEATA_PORT_OFFSET });
}

/** A token that the folder does not have yet replaces those that it has. */
export function requireToken(nodes: readonly LocalNode[], token: string): void {
  for (const node of nodes) {
    const tokens = join(dirname(node.config), TOKEN_FILE);
    const known = existsSync(tokens) ? parseTokens(readTextFile(tokens)) : [];
    if (!known.includes(token)) writeSecret(tokens, token);
    const peerTokens = join(dirname(node.config), PEER_TOKEN_FILE);
    if (!existsSync(peerTokens)) writeSecret(peerTokens, randomBytes(32).toString('base64url'));
    editConfig(node.config, {
      clientTokenFile: TOKEN_FILE,
      adminTokenFile: TOKEN_FILE,
      peerTokenFile: PEER_TOKEN_FILE,
    });
  }
}

/** Seata's clients have no token, so a node with tokens has that port only when asked. */
export function setSeataPorts(nodes: readonly LocalNode[], open: boolean): void {
  for (const node of nodes) {
    editConfig(
      node.config,
      open
        ? { seataListen: node.seataAddress ?? usualSeataAddress(node), seataInsecure: 'true' }
        : { seataListen: undefined, seataAdvertise: undefined, seataInsecure: undefined },
    );
  }
}
