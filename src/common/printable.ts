/**
 * What drives a terminal or changes how the text around it reads: control characters, marks of
 * writing direction, and line separators. A line feed stays.
 */
const UNPRINTABLE = /(?!\n)[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const hex = (character: string, digits: number): string =>
  character.charCodeAt(0).toString(16).padStart(digits, '0');

/** Makes text from elsewhere safe to show. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (one) =>
    one <= '\xff' ? `\\x${hex(one, 2)}` : `\\u${hex(one, 4)}`,
  );
}

/** JSON allows some such characters as they are. Escaped, they parse to the same. */
export function printableJson(json: string): string {
  return json.replace(UNPRINTABLE, (one) => `\\u${hex(one, 4)}`);
}
