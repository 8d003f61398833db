/** How each setting is read, whichever source it comes from. */
import { z } from 'zod';
import { errorMessage } from '../../common/error-message.js';
import { NODE_TUNING, RAFT_TUNING, type SettingName, type Tuning } from './settings.js';
import {
  parseAddress,
  parseBoolean,
  parseBytes,
  parseChoice,
  parseDurationMs,
  parseNodeId,
  parsePath,
  parseWholeNumber,
  splitList,
  type Address,
} from './values.js';

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

export interface Founder {
  readonly id: string;
  readonly peerAddress: Address;
}

/** A JavaScript Map holds no more than 2^24 entries. */
const MAX_COUNT = 16_000_000;

const FOUNDER_FORM = 'Write each founder as id=host:port, with its peer port.';

function parseFounders(text: string): Founder[] {
  const founders = splitList(text).map((item) => {
    const [id, address, ...rest] = item.split('=');
    if (id === undefined || address === undefined || rest.length > 0) throw new Error(FOUNDER_FORM);
    return { id: parseNodeId(id), peerAddress: parseAddress(address) };
  });
  for (const [position, { id, peerAddress }] of founders.entries()) {
    for (const earlier of founders.slice(0, position)) {
      if (earlier.id === id) throw new Error(`${id} is there twice. Name each founder once.`);
      const { host, port } = earlier.peerAddress;
      if (host === peerAddress.host && port === peerAddress.port) {
        throw new Error(`${earlier.id} and ${id} have the same address. Give each its own.`);
      }
    }
  }
  return founders;
}

const oneValue = z.string({ error: 'Give one value, not a list or a map.' });

const pairs = z.record(z.string(), z.string()).transform((map) =>
  Object.entries(map)
    .map((pair) => pair.join('='))
    .join(),
);

/** A file may give the founders as text, as a map, or as a list of either. */
const founderText = z.union(
  [z.string(), pairs, z.array(z.union([z.string(), pairs])).transform((items) => items.join())],
  { error: FOUNDER_FORM },
);

function setting<Value>(
  parse: (text: string) => Value,
  text: z.ZodType<string> = oneValue,
): z.ZodOptional<z.ZodType<Value>> {
  return text
    .transform((input, context) => {
      try {
        return parse(input);
      } catch (error) {
        context.addIssue(errorMessage(error));
        return z.NEVER;
      }
    })
    .optional();
}

const NUMBER_SETTINGS = {
  duration: setting(parseDurationMs),
  size: setting(parseBytes),
  count: setting((text) => parseWholeNumber(text, 1, MAX_COUNT)),
};

function numbers<Name extends string>(
  tunings: Record<Name, Tuning<string>>,
): Record<Name, typeof NUMBER_SETTINGS.count> {
  const entries = Object.entries<Tuning<string>>(tunings);
  const shape = entries.map(([name, { value }]) => [name, NUMBER_SETTINGS[value]]);
  return Object.fromEntries(shape) as Record<Name, typeof NUMBER_SETTINGS.count>;
}

const path = setting(parsePath);

export const settingsSchema = z.object({
  id: setting(parseNodeId),
  dataDir: path,
  listen: setting(parseAddress),
  advertise: setting(parseAddress),
  peerListen: setting(parseAddress),
  peerAdvertise: setting(parseAddress),
  httpListen: setting(parseAddress),
  httpAdvertise: setting(parseAddress),
  seataListen: setting(parseAddress),
  seataAdvertise: setting(parseAddress),
  founders: setting(parseFounders, founderText),
  join: setting(parseBoolean),
  clientTokenFile: path,
  adminTokenFile: path,
  tlsCert: path,
  tlsKey: path,
  peerCert: path,
  peerKey: path,
  peerCa: path,
  peerTokenFile: path,
  insecure: setting(parseBoolean),
  seataInsecure: setting(parseBoolean),
  logLevel: setting((text) => parseChoice(text, LOG_LEVELS)),
  shutdownTimeout: setting(parseDurationMs),
  seataUndoSweep: setting(parseDurationMs),
  maxConnections: NUMBER_SETTINGS.count,
  ...numbers(RAFT_TUNING),
  ...numbers(NODE_TUNING),
} satisfies Record<SettingName, z.ZodType>);

export type Settings = z.output<typeof settingsSchema>;
