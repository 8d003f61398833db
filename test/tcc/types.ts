// Compiled, not run: see types.test.ts.
import type { Pool, PoolConnection } from 'mysql2/promise';
import type { Pool as CallbackPool } from 'mysql2';
import { expectTypeOf } from 'vitest';
import type { Client } from '../../src/client/index.js';

declare const tc: Client;
declare const pool: Pool;
declare const callbackPool: CallbackPool;
type Order = { sku: string; count: number };

const unfenced = await tc.tcc('reserve', {
  try: async (ctx, order: Order) => {
    expectTypeOf(ctx.connection).toEqualTypeOf<undefined>();
    return { id: BigInt(order.count) };
  },
  confirm: (ctx, order) => {
    expectTypeOf(order).toEqualTypeOf<Order>();
    expectTypeOf(ctx.result).toEqualTypeOf<{ id: bigint }>();
  },
  cancel: (ctx, order) => {
    expectTypeOf(order).toEqualTypeOf<Order>();
    expectTypeOf(ctx.result).toEqualTypeOf<{ id: bigint } | undefined>();
  },
});
expectTypeOf(unfenced({ sku: 'a', count: 1 })).toEqualTypeOf<Promise<{ id: bigint }>>();
// @ts-expect-error The count is missing.
await unfenced({ sku: 'a' });
// @ts-expect-error So is the whole order.
await unfenced();

const fenced = await tc.tcc(
  'reserve',
  {
    try: (ctx, order: Order) => {
      expectTypeOf(ctx.connection).toExtend<PoolConnection>();
      expectTypeOf(ctx.connection).not.toBeAny();
      return order.count;
    },
    confirm: (ctx, order) => ctx.connection.execute('DO ?, ?', [ctx.result, order.sku]),
    cancel: (ctx) => expectTypeOf(ctx.result).toEqualTypeOf<number>(),
  },
  { fence: pool },
);
expectTypeOf(fenced({ sku: 'a', count: 1 })).toEqualTypeOf<Promise<number>>();

const nothing = { try() {}, confirm() {}, cancel() {} };
expectTypeOf((await tc.tcc('ping', nothing))()).toEqualTypeOf<Promise<void>>();
// @ts-expect-error A callback pool is no fence.
await tc.tcc('ping', nothing, { fence: callbackPool });
// @ts-expect-error There is no cancel.
await tc.tcc('ping', { try() {}, confirm() {} });
