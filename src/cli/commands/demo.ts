import type { Command } from 'commander';
import { withCleanUp } from '../clean-up.js';

async function demo(): Promise<void> {
  const { tellStory } = await import('../demo/story.js');
  const { openMemoryAccount } = await import('../demo/memory-account.js');
  await withCleanUp((defer) => tellStory(openMemoryAccount, defer));
}

export function addDemoCommand(program: Command): void {
  program
    .command('demo')
    .description('watch transactions outlive their leader, on a temporary cluster')
    .action(demo);
}
