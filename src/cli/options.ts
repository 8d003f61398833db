/** Options that several commands share. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { errorMessage } from '../common/error-message.js';
import { DEFAULT_PORT } from '../server/config/settings.js';
import { parseAddressList, parseWholeNumber } from '../server/config/values.js';

export const DEFAULT_NODES = 3;
export const MAX_NODES = 9;

/** Has commander report a reader's error, along with the flag and the value. */
export function checked<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(errorMessage(error));
    }
  };
}

export function wholeNumber(min: number, max: number): (text: string) => number {
  return checked((text) => parseWholeNumber(text, min, max));
}

/** The addresses of `cluster up` with no flags. */
export const DEFAULT_ENDPOINTS = Array.from(
  { length: DEFAULT_NODES },
  (_, position) => `127.0.0.1:${DEFAULT_PORT + position}`,
);

export function endpointsOption(help: string): Option {
  return new Option('--endpoints <a,b>', help).argParser(checked(parseAddressList));
}

export interface ClusterOptions {
  readonly endpoints: string[];
  readonly json?: boolean;
}

/** Adds a command that talks to a running cluster. Its action gets `ClusterOptions`. */
export function clusterCommand(parent: Command, name: string): Command {
  const endpoints = endpointsOption('the client address of one node or more')
    .env('QUORATE_ENDPOINTS')
    .default(DEFAULT_ENDPOINTS, 'those of "cluster up"');
  return parent.command(name).addOption(endpoints).option('--json', 'print one line of JSON');
}

export function pageSizeOption(): Option {
  return new Option('--limit <count>', 'how many to show')
    .argParser(wholeNumber(1, 10_000))
    .default(50);
}
