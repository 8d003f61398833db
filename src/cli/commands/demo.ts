import type { Command } from 'commander';
import { withCleanUp } from '../clean-up.js';

async function demo({ mysql }: { mysql?: string }): Promise<void> {
  const { tellStory } = await import('../demo/story.js');
  await withCleanUp(async (defer) => {
    if (mysql === undefined) {
      const { openMemoryAccount } = await import('../demo/memory-account.js');
      await tellStory(openMemoryAccount, defer);
    } else {
      const { mysqlAccounts } = await import('../demo/mysql-account.js');
      await tellStory(await mysqlAccounts(mysql, defer), defer);
    }
  });
}

export function addDemoCommand(program: Command): void {
  program
    .command('demo')
    .description('watch transactions outlive their leader, on a temporary cluster')
    .option('--mysql <url>', 'use AT mode, in scratch databases on mysql://user:password@host:3306')
    .action(demo);
}
