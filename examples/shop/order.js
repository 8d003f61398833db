// The order service, on Express and Knex. It begins and ends each purchase's global transaction.
import { createServer } from 'node:http';
import express from 'express';
import knex from 'knex';
import { xidFetch } from 'quorate';
import { pool, serve, tc } from './service.js';

const { STOCK_URL, ACCOUNT_URL } = process.env;
const db = knex({ client: 'mysql2', connectionPool: pool });
const fetchInTransaction = xidFetch(tc);

await db.schema.dropTableIfExists('orders').createTable('orders', (table) => {
  table.increments();
  table.string('customer').notNullable();
  table.string('sku').notNullable();
  table.integer('count').notNullable();
});

class Declined extends Error {}

/** An error status decides nothing by itself. Throwing is what rolls the purchase back. */
async function post(url, body) {
  const response = await fetchInTransaction(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  });
  if (response.ok) return response.json();
  if (response.status === 409) throw new Declined((await response.json()).message);
  throw new Error(`${url} answered ${response.status}: ${await response.text()}`);
}

async function purchase({ customer, sku, count }) {
  const [id] = await db('orders').insert({ customer, sku, count });
  const { price } = await post(`${STOCK_URL}/take`, { sku, count });
  await post(`${ACCOUNT_URL}/debit`, { customer, amount: price * count });
  return id;
}

// Customers call this service, so it does not join a transaction that a request names.
const app = express().use(express.json());

app.get('/', async (request, response) => response.json(await db('orders').orderBy('id')));

app.post('/purchase', async (request, response) => {
  const { customer, sku, count } = request.body ?? {};
  if (
    typeof customer !== 'string' ||
    typeof sku !== 'string' ||
    !Number.isInteger(count) ||
    count < 1
  ) {
    return response.status(400).json({ message: 'Send a customer, a sku and a count above 0.' });
  }
  try {
    const id = await tc.transaction(() => purchase({ customer, sku, count }), { name: 'purchase' });
    response.status(201).json({ id });
  } catch (error) {
    if (!(error instanceof Declined)) throw error;
    response.status(409).json({ message: error.message });
  }
});

await serve(createServer(app), () => db.destroy());
