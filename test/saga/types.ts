// Compiled, not run: see types.test.ts.
import { expectTypeOf } from 'vitest';
import type { Client, SagaRun } from '../../src/client/index.js';

declare const tc: Client;
type Booking = { id: bigint; at: Date };
declare function book(city: string): Promise<Booking>;

const trip = await tc.saga('trip', async (saga, input: { city: string }) => {
  const hotel = await saga.step('hotel', {
    run: ({ signal }) => {
      expectTypeOf(signal).toEqualTypeOf<AbortSignal>();
      return book(input.city);
    },
    compensate: (booking) => expectTypeOf(booking).toEqualTypeOf<Booking | undefined>(),
  });
  expectTypeOf(hotel).toEqualTypeOf<Booking>();
  const [price] = await Promise.all([saga.step('price', () => 300), saga.sleep('wait', 1)]);
  // @ts-expect-error The outcome of the step may be unknown.
  await saga.step('car', { run: () => book(input.city), compensate: (car: Booking) => car });
  return { hotel, price };
});

type Trip = { hotel: Booking; price: number };
const run = await trip.start({ city: 'Oslo' }, { id: 'order-17' });
expectTypeOf(await run.result()).toEqualTypeOf<Trip>();
expectTypeOf(await trip.find('order-17')).toEqualTypeOf<SagaRun<Trip> | undefined>();
// @ts-expect-error The input is of another type.
await trip.start({ city: 17 });
// @ts-expect-error The input is missing.
await trip.start();

const nightly = await tc.saga('nightly', (saga) => saga.step('count', () => 1));
expectTypeOf(await (await nightly.start()).result()).toEqualTypeOf<number>();

const remote = tc.remoteSaga<{ city: string }, Trip>('trip');
expectTypeOf(await remote.start({ city: 'Oslo' })).toEqualTypeOf<SagaRun<Trip>>();
