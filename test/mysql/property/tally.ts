import { getOrAdd } from '../../../src/common/get-or-add.js';

const FATES = ['changed', 'unchanged', 'failed', 'refused'] as const;
type Fate = (typeof FATES)[number];

/** What became of the generated statements. A run that mostly refuses or fails proves little. */
export class Tally {
  cases = 0;
  /** How many statements were also held against the twin. */
  compared = 0;
  readonly #byForm = new Map<string, Fate[]>();
  readonly #reasons = new Map<string, number>();

  count(form: string, fate: Fate): void {
    getOrAdd(this.#byForm, form, () => []).push(fate);
  }

  refused(form: string, message: string): void {
    this.count(form, 'refused');
    const reason = message.replaceAll(/quorate_test_\w+\.(order é|\w+)(\.\w+)?/g, 'T');
    this.#reasons.set(reason, (this.#reasons.get(reason) ?? 0) + 1);
  }

  /** Of one form's statements, or of all. */
  total(fate?: Fate, form?: string): number {
    const fates = form ? (this.#byForm.get(form) ?? []) : [...this.#byForm.values()].flat();
    return fates.filter((each) => fate === undefined || each === fate).length;
  }

  toString(): string {
    const line = (label: string, cells: readonly unknown[]) =>
      label.padEnd(18) + cells.map((cell) => String(cell).padStart(10)).join('');
    const counts = (form?: string) => FATES.map((fate) => this.total(fate, form));
    return [
      `${this.cases} cases, ${this.total()} statements, ${this.compared} compared with the twin`,
      line('', FATES),
      ...[...this.#byForm.keys()].sort().map((form) => line(form, counts(form))),
      line('all', counts()),
      ...[...this.#reasons].sort((a, b) => b[1] - a[1]).map(([text, n]) => `${n} x ${text}`),
    ].join('\n');
  }
}
