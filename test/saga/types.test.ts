import { expect, test } from 'vitest';
import { typeErrors } from '../support/type-errors.js';

test("the types of a saga's input, steps and result are inferred", () => {
  expect(typeErrors(new URL('types.ts', import.meta.url))).toEqual([]);
});
