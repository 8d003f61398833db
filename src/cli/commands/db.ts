import type { Command } from 'commander';
import { explainDatabaseError } from '../database-error.js';
import { print } from '../output.js';

async function init(url: string | undefined, options: { print?: boolean }): Promise<void> {
  const { initDatabase, SCHEMA_DDL } = await import('../../mysql/schema.js');
  if (options.print) {
    print(SCHEMA_DDL.trimEnd());
    return;
  }
  const target = url ?? process.env.QUORATE_MYSQL_URL;
  if (target === undefined) {
    throw new Error(
      'Name the database, as in "db init mysql://user:password@host:3306/shop", or add --print.',
    );
  }
  const { database, tables } = await initDatabase(target).catch(explainDatabaseError);
  print(`The database ${database} is ready. It has ${tables.join(' and ')}.`);
}

export function addDbCommand(program: Command): void {
  program
    .command('db')
    .description("prepare a service's database")
    .command('init')
    .description("create Quorate's tables, if they are missing")
    .argument('[url]', 'mysql://user:password@host:3306/database (env: QUORATE_MYSQL_URL)')
    .option('--print', 'print the DDL instead of running it')
    .action(init);
}
