// Books two trips as sagas. The second is declined, so its bookings are cancelled in reverse.
//
//   node examples/saga.js
//
// It needs a running cluster: that of `npm start`, or the one in QUORATE_ENDPOINTS.
import { connect, NonRetryableError } from 'quorate';

// These stand in for other services. Each keeps what it did under the caller's key, so a repeated
// call has no second effect, and a call whose answer was lost can still be undone.
const effects = new Map();

function book(key, what) {
  if (!effects.has(key)) console.log(`booked ${what}`);
  effects.set(key, what);
  return what;
}

function charge(key, amount) {
  if (amount > 1000) throw new NonRetryableError('the card was declined');
  if (!effects.has(key)) console.log(`charged ${amount}`);
  effects.set(key, `charge of ${amount}`);
}

function cancel(key) {
  if (effects.has(key)) console.log(`cancelled ${effects.get(key)}`);
  effects.delete(key);
}

const tc = await connect(process.env.QUORATE_ENDPOINTS ?? '127.0.0.1:8191');

const trip = await tc.saga('trip', async (saga, { city, price }) => {
  const hotel = await saga.step('hotel', {
    run: ({ idempotencyKey }) => book(idempotencyKey, `hotel in ${city}`),
    compensate: (_booking, { stepKey }) => cancel(stepKey),
  });
  const flight = await saga.step('flight', {
    run: ({ idempotencyKey }) => book(idempotencyKey, `flight to ${city}`),
    compensate: (_booking, { stepKey }) => cancel(stepKey),
  });
  await saga.step('payment', {
    run: ({ idempotencyKey }) => charge(idempotencyKey, price),
    compensate: (_result, { stepKey }) => cancel(stepKey),
    retry: { attempts: 3 },
    timeoutMs: 5000,
  });
  return { hotel, flight };
});

for (const order of [
  { city: 'Oslo', price: 300 },
  { city: 'Tokyo', price: 2400 },
]) {
  const run = await trip.start(order);
  try {
    const { hotel, flight } = await run.result();
    console.log(`${order.city}: confirmed, with ${hotel} and ${flight}`);
  } catch (error) {
    if (error.code !== 'ROLLED_BACK') throw error;
    console.log(`${order.city}: rolled back, because ${error.cause.message}`);
  }
}

await tc.close();
