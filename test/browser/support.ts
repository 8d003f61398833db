import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { chromium, type Browser, type Locator, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { eventually } from '../support/eventually.js';

function findChromium(): string {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const found = ['chromium', 'chromium-browser', 'google-chrome']
    .flatMap((name) => folders.map((folder) => join(folder, name)))
    .find((path) => existsSync(path));
  const path = process.env.QUORATE_TEST_CHROMIUM ?? found;
  if (path) return path;
  throw new Error('Install chromium, or set QUORATE_TEST_CHROMIUM to the path of a Chrome.');
}

let browser: Browser;
beforeAll(async () => {
  browser = await chromium.launch({
    executablePath: findChromium(),
    // Names under .test lead to this machine, and no other name leads anywhere.
    args: [
      '--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      '--no-proxy-server',
    ],
  });
});
afterAll(() => browser?.close());

export async function openPage(url: string): Promise<Page> {
  // The certificates are from an authority that each test run makes anew.
  const page = await browser.newPage({
    viewport: { width: 1280, height: 800 },
    ignoreHTTPSErrors: true,
  });
  onTestFinished(() => page.close());
  await page.goto(url);
  return page;
}

/** The test fails if the page throws, breaks its own policy, or asks any other server for anything. */
export async function openConsole(
  node: { httpAddress: string; security?: { tls?: unknown } },
  xid?: string,
): Promise<Page> {
  const base = `${node.security?.tls ? 'https' : 'http'}://${node.httpAddress}/`;
  const page = await openPage('about:blank');
  const faults: string[] = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('request', (request) => request.url().startsWith(base) || faults.push(request.url()));
  page.on('console', (message) => {
    const ofApi = message.location().url.startsWith(`${base}api/`);
    if (message.type() === 'error' && !ofApi) faults.push(message.text());
  });
  onTestFinished(() => expect(faults).toEqual([]));
  await page.goto(xid === undefined ? base : `${base}#xid=${xid}`);
  return page;
}

export const expectText = (part: Locator, text: string | RegExp) =>
  eventually(async () => expect(await part.innerText()).toMatch(text));

/** The text of each cell of a part's tables. */
export function rowsOf(part: Locator): Promise<string[][]> {
  return part
    .locator('tbody tr')
    .evaluateAll((rows) => rows.map((row) => [...row.children].map((cell) => cell.textContent)));
}

export async function order(page: Page, label: string, who: string, why: string): Promise<void> {
  await page.getByRole('button', { name: label }).click();
  await page.getByLabel('Who').fill(who);
  await page.getByLabel('Why').fill(why);
  await page.getByRole('button', { name: 'Confirm' }).click();
}

/** For people to look at. Nothing compares them. */
export async function screenshot(page: Page, name: string): Promise<void> {
  const path = fileURLToPath(new URL(`screenshots/${name}.png`, import.meta.url));
  await page.screenshot({ path, fullPage: true });
}
