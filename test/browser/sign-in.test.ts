import { expect, test } from 'vitest';
import { ADMIN, client, CLIENT, createSecrets } from '../security/support.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { expectText, openConsole, order, rowsOf, screenshot } from './support.js';

const secrets = await createSecrets();

test('with tokens and TLS, the console works for an admin token, for as long as that is one', async () => {
  const cluster = await startCluster({ settings: { ...secrets.settings, seataListen: undefined } });
  const tc = await client(cluster.endpoints, { token: CLIENT, tls: secrets.tls });
  const { xid } = await tc.begin({ timeoutMs: 600_000 });
  const [{ httpAddress, security }] = await cluster.followers();
  // A name that the node does not know, as that of a load balancer.
  const page = await openConsole({
    httpAddress: httpAddress.replace('127.0.0.1', 'tc.test'),
    security,
  });
  const signIn = async (token) => {
    await page.getByLabel('Admin token').fill(token);
    await page.getByRole('button', { name: 'Sign in' }).click();
  };

  for (const [token, refusal] of [
    ['wrong', /does not know the token/],
    ['pässword', /printable ASCII/],
    [CLIENT, /does not have the admin right/],
  ]) {
    await signIn(token);
    await expectText(page.locator('#sign-in'), refusal);
  }
  expect(await page.content()).not.toContain(xid);
  await screenshot(page, 'sign-in');

  await signIn(` ${ADMIN} `);
  await eventually(async () => {
    const roles = (await rowsOf(page.locator('#nodes'))).map((row) => row[2]);
    expect(roles.sort()).toEqual(['follower', 'follower', 'leader']);
  });
  await page.reload();
  await page.getByRole('link', { name: xid }).click();
  await order(page, 'Roll back', 'Ada', 'its caller has gone');
  await expectText(page.locator('#detail'), /rolled back/);

  await page.getByRole('button', { name: 'Sign out' }).click();
  await signIn(ADMIN);
  await expectText(page.locator('#detail'), /rolled back/);
  secrets.write('admin-tokens', 'another-token\n');
  await expectText(page.locator('#sign-in'), /does not know the token/);
  expect(await page.locator('#detail').isVisible()).toBe(false);
  expect(cluster.log()).not.toContain(ADMIN);
});
