// Compares the package's public types with the snapshots in api/. With --update it rewrites them.
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const ENTRY_POINTS = { quorate: 'client', 'quorate-mysql': 'mysql' };

for (const [name, folder] of Object.entries(ENTRY_POINTS)) {
  const entryPoint = `dist/src/${folder}/index.d.ts`;
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: entryPoint,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { module: 'nodenext', strict: true, types: ['node'] },
          files: [entryPoint],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: 'api',
        reportTempFolder: 'node_modules/.cache/api',
        includeForgottenExports: true,
      },
      // The snapshot is about types, and not about the style of their comments.
      messages: {
        extractorMessageReporting: { default: { logLevel: 'none' } },
        tsdocMessageReporting: { default: { logLevel: 'none' } },
      },
    },
  });
  const { succeeded } = Extractor.invoke(config, {
    localBuild: process.argv.includes('--update'),
    printApiReportDiff: true,
  });
  if (!succeeded) {
    console.error(
      `The types of ${name} differ from api/. If every program that compiled before still does, ` +
        'run: npm run api -- --update',
    );
    process.exitCode = 1;
  }
}
