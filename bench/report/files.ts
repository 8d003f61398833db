import { access, constants, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { errorMessage } from '../../src/common/error-message.js';
import type { Report } from '../results.js';
import { chartSvg } from './chart.js';
import { reportHtml } from './html.js';

/** Finds out before a run, rather than after it, that its results would have nowhere to go. */
export async function prepareFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, { recursive: true });
    await access(folder, constants.W_OK);
  } catch (error) {
    throw new Error(
      `Cannot write the report to ${folder}: ${errorMessage(error)}. Choose another --out.`,
      { cause: error },
    );
  }
}

export async function writeReport(folder: string, report: Report): Promise<void> {
  await writeFile(join(folder, 'report.json'), `${JSON.stringify(report, undefined, 2)}\n`);
  await writeFile(join(folder, 'report.html'), reportHtml(report));
  for (const chart of report.scenarios.flatMap(({ charts }) => charts)) {
    await writeFile(join(folder, `${chart.name}.svg`), chartSvg(chart));
  }
}
