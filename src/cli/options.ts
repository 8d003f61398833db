/** Options that several commands share. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { errorMessage } from '../common/error-message.js';
import { DEFAULT_PORT, variableOf } from '../server/config/settings.js';
import { parseAddressList, parseBoolean, parseWholeNumber } from '../server/config/values.js';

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

export interface CredentialFlags {
  readonly token?: string;
  readonly tokenFile?: string;
  readonly tls?: boolean;
  readonly tlsCa?: string;
  readonly tlsServerName?: string;
}

/** The command's action gets `CredentialFlags`. No parser checks the token: its error would quote it. */
export function addCredentialOptions(command: Command): Command {
  const options = [
    new Option('--token <token>', 'a token, if the cluster requires one'),
    new Option('--token-file <file>', 'a file whose first token to use'),
    new Option('--tls', 'use TLS, and trust the public authorities'),
    new Option('--tls-ca <file>', 'use TLS, and trust this authority'),
    new Option('--tls-server-name <name>', "use TLS, and expect this name in nodes' certificates"),
  ];
  for (const option of options) command.addOption(option.env(variableOf(option.attributeName())));
  return command.hook('preAction', () => {
    // Commander takes any value of a switch's variable for true, and knows no order between flags.
    const fromVariable = (name: string): boolean => command.getOptionValueSource(name) === 'env';
    if (fromVariable('tls')) command.setOptionValue('tls', tlsVariable());
    if (fromVariable('token') && command.getOptionValueSource('tokenFile') === 'cli') {
      command.setOptionValue('token', undefined);
    }
  });
}

function tlsVariable(): boolean {
  const text = process.env.QUORATE_TLS ?? '';
  try {
    return text !== '' && parseBoolean(text);
  } catch (error) {
    const message = `QUORATE_TLS cannot be ${JSON.stringify(text)}. ${errorMessage(error)}`;
    throw new Error(message, { cause: error });
  }
}

export interface ClusterOptions extends CredentialFlags {
  readonly endpoints: readonly string[];
  readonly json?: boolean;
}

/** Adds a command that talks to a running cluster. Its action gets `ClusterOptions`. */
export function clusterCommand(parent: Command, name: string): Command {
  const endpoints = endpointsOption('the client address of one node or more')
    .env('QUORATE_ENDPOINTS')
    .default(DEFAULT_ENDPOINTS, 'those of "cluster up"');
  const command = addCredentialOptions(parent.command(name).addOption(endpoints));
  return command.option('--json', 'print one line of JSON');
}

/** Throws if the command line has a flag that would do nothing. `whyUnused` gets each one's attribute. */
export function refuseUnusedFlags(
  command: Command,
  whyUnused: (name: string) => string | undefined,
): void {
  for (const option of command.options) {
    const name = option.attributeName();
    const reason = command.getOptionValueSource(name) === 'cli' ? whyUnused(name) : undefined;
    if (reason !== undefined) throw new Error(`Leave out --${option.name()}. ${reason}`);
  }
}

/** For `refuseUnusedFlags`, in a command whose argument chooses what runs. Unlisted flags are for all. */
export function onlyFor<Choice extends string>(
  chosen: Choice,
  users: Partial<Record<string, readonly Choice[]>>,
): (name: string) => string | undefined {
  return (name) => {
    const choices = users[name];
    if (choices === undefined || choices.includes(chosen)) return undefined;
    return `It does not apply to ${chosen}, only to ${new Intl.ListFormat('en-GB').format(choices)}.`;
  };
}

export function pageSizeOption(): Option {
  return new Option('--limit <count>', 'how many to show')
    .argParser(wholeNumber(1, 10_000))
    .default(50);
}
