// An instance of the saga `order`, which tells its parent of each point that a run reaches, and
// goes on only when the parent says so.
import { connect } from '../../dist/src/client/index.js';

const waiting = new Map();
let lastNumber = 0;
process.on('message', (number) => waiting.get(number)());
process.on('disconnect', () => process.exit());

function reach(id, point, details) {
  process.send({ number: ++lastNumber, id, point, details });
  return new Promise((resolve) => waiting.set(lastNumber, resolve));
}

const tc = await connect(process.argv[2]);
await tc.saga('order', async (saga, input) => {
  const step = (name) =>
    saga.step(name, {
      async run({ idempotencyKey, signal }) {
        signal.addEventListener('abort', () => reach(saga.id, `${name} aborted`));
        await reach(saga.id, name, { idempotencyKey, input });
        return `${name} by ${process.argv[3]}`;
      },
      compensate: (result, { idempotencyKey }) =>
        reach(saga.id, `undo ${name}`, { idempotencyKey, result }),
    });

  await reach(saga.id, 'start');
  const a = await step('a');
  await reach(saga.id, 'between');
  const b = await step('b');
  await reach(saga.id, 'end');
  if (input.fails) throw new Error('sold out');
  return { input, a, b };
});
process.send('ready');
