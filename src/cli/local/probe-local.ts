import { Credentials } from '../../protocol/credentials.js';
import { Security } from '../../server/security/security.js';
import { isAnswer, probe, type Answer } from '../remote.js';
import type { LocalNode } from './layout.js';

const NO_LOG = { info: () => undefined, warn: () => undefined };

/** Asks a node whose files are at hand about itself. Gives undefined if it does not answer. */
export async function probeLocal(node: LocalNode): Promise<Answer | undefined> {
  const [address, credentials] = wayTo(node);
  const result = await probe(address, credentials);
  return isAnswer(result) ? result : undefined;
}

/** A node's files have all that its peer port asks for, but not who signed its `tlsCert`. */
function wayTo({ address, peerAddress, security }: LocalNode): [string, Credentials] {
  if (!security?.tokens && !security?.tls) return [address, new Credentials()];
  const asPeer = new Security(
    { ...security, tokens: undefined, tls: undefined },
    peerAddress,
    NO_LOG,
  );
  asPeer.close();
  return [peerAddress, asPeer.peerCredentials];
}
