export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/**
 * A query of Knex or Drizzle runs only when it is awaited, in the async context of whoever awaits
 * it. This starts one now and gives a promise in its place. Any other value is returned as it is.
 */
export function started<T>(value: T): T {
  if (value instanceof Promise || !isThenable(value)) return value;
  return new Promise((resolve, reject) => void value.then(resolve, reject)) as T;
}
