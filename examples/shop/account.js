// The account service, on Express and Sequelize. It joins the transaction of whoever calls it.
import { createServer } from 'node:http';
import express from 'express';
import { xidMiddleware } from 'quorate';
import { createDriver } from 'quorate/mysql';
import { DataTypes, Sequelize } from 'sequelize';
import { databaseUrl, pool, serve, tc } from './service.js';

const sequelize = new Sequelize(databaseUrl, { dialectModule: createDriver(pool), logging: false });
const Account = sequelize.define('account', {
  customer: { type: DataTypes.STRING(40), primaryKey: true },
  balance: { type: DataTypes.INTEGER, allowNull: false },
});

await Account.sync({ force: true });
await Account.create({ customer: 'ada', balance: 100 });

const app = express().use(express.json(), xidMiddleware(tc));

app.get('/', async (request, response) => response.json(await Account.findAll()));

app.post('/debit', async (request, response) => {
  const { customer, amount } = request.body;
  const paid = await sequelize.transaction(async (transaction) => {
    const account = await Account.findByPk(customer, { transaction, lock: true });
    if (account === null || account.balance < amount) return false;
    await account.update({ balance: account.balance - amount }, { transaction });
    return true;
  });
  if (paid) response.json({});
  else response.status(409).json({ message: `${customer} cannot pay ${amount}` });
});

await serve(createServer(app), () => sequelize.close());
