/** Runs jobs one after another, in the order given. */
export class Turns {
  #last: Promise<unknown> = Promise.resolve();
  #unfinished = 0;

  get idle(): boolean {
    return this.#unfinished === 0;
  }

  take<Result>(job: () => Result | Promise<Result>): Promise<Result> {
    this.#unfinished++;
    const result = this.#last.then(job);
    const finish = (): void => {
      this.#unfinished--;
    };
    this.#last = result.then(finish, finish);
    return result;
  }
}
