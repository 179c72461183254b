import { setImmediate, setTimeout } from "node:timers/promises";

const PATIENCE = 30_000;

/** Waits for a condition that has no event of its own, such as the size of a table. */
export async function until(condition: () => unknown, between: () => unknown = () => {}, patience = PATIENCE) {
  const deadline = performance.now() + patience;
  for (let turn = 0; !(await condition()); turn++) {
    if (performance.now() > deadline) throw new Error(`Still false: ${String(condition)}`);
    await between();
    await (turn < 20 ? setImmediate() : setTimeout(5));
  }
}

/** Collects garbage until the condition holds. */
export function collectUntil(condition: () => unknown) {
  return until(condition, () => globalThis.gc!());
}

/** Collects garbage, and lets the finalizers run. */
export async function collect() {
  let finalized = false;
  const registry = new FinalizationRegistry(() => (finalized = true));
  registry.register({}, 0);
  await collectUntil(() => finalized);
  registry.unregister(registry);
  await setImmediate();
}

export function deferred<T = any>() {
  let resolve!: (value?: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((yes, no) => {
    resolve = yes as typeof resolve;
    reject = no;
  });
  return { promise, resolve, reject };
}

/** What a promise rejects with. Fails if it resolves. */
export function rejection(promise: PromiseLike<unknown>): Promise<any> {
  return Promise.resolve(promise).then(
    () => Promise.reject(new Error("Expected a rejection, but the promise resolved")),
    (error) => error,
  );
}

/** The next value of a connection's event that passes the test. */
export function nextEvent(connection, event: string, test: (value: any) => boolean = () => true): Promise<any> {
  return new Promise((resolve) => {
    const stop = connection.on(event, (value) => {
      if (!test(value)) return;
      stop();
      resolve(value);
    });
  });
}
