export const forever = new Promise(() => {});

/** A promise that the test resolves with `open`. */
export function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

/** Makes steps that note their runs and compensations. By default, step `a` returns 'A'. */
export function traced() {
  const trace = [];
  const step = (name, work?) => ({
    run: (context) => (trace.push(name), work ? work(context) : name.toUpperCase()),
    compensate: (result) => trace.push(`undo ${name} ${result}`),
  });
  return { trace, step };
}

export function failureOf(run) {
  return run.result().then(
    () => Promise.reject(new Error('The saga succeeded.')),
    (error) => error,
  );
}
