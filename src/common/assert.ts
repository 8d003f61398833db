/** States an invariant. It stays on in production: stopping is safer than going on with bad state. */
export function assert(condition: boolean, invariant: string): asserts condition {
  if (!condition) throw new Error(`Broken invariant: ${invariant}`);
}

/** Returns a value that an invariant says is present. */
export function required<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new Error(`Broken invariant: ${what} is missing`);
  return value;
}
