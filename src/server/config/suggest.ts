/** Finds the name that someone meant to type. */

/** How many letters must be added, dropped, changed or swapped to turn `a` into `b`. */
function editDistance(a: string, b: string): number {
  const width = b.length + 1;
  const table: number[] = [];
  const at = (i: number, j: number): number => table[i * width + j] ?? Infinity;
  for (let i = 0; i <= a.length; i++) {
    for (let j = 0; j <= b.length; j++) {
      if (i === 0 || j === 0) {
        table.push(i + j);
        continue;
      }
      const changed = at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) : Infinity;
      table.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, changed, swapped + 1));
    }
  }
  return at(a.length, b.length);
}

const bare = (word: string): string => word.slice(0, 100).toLowerCase().replace(/[-_]/g, '');

/** The choice that is closest to `text`, ignoring case, dashes and underscores. */
export function nearest(
  text: string,
  choices: readonly string[],
): { choice: string; distance: number } {
  return choices
    .map((choice) => ({ choice, distance: editDistance(bare(text), bare(choice)) }))
    .reduce((best, next) => (next.distance < best.distance ? next : best));
}

/** What to suggest for `text`: the choice that it misspells, or else those that it is a part of. */
export function suggest(text: string, choices: readonly string[]): string {
  const { choice, distance } = nearest(text, choices);
  const part = bare(text).replace(/(?<=...)s$/, '');
  const longer = choices.filter((other) => part.length >= 3 && bare(other).includes(part));
  if (distance <= 1 || longer.length === 0) return choice;
  return new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(longer.slice(0, 4));
}
