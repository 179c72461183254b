import { follow, type LiveState, type LiveStore } from "farcall/live";
import { afterTest } from "./clean-up.js";

export interface Watched extends LiveStore<any> {
  /** Every state that the store has had. */
  states: LiveState<any>[];
  /** Every value that it has shown, without repeats. */
  values(): any[];
  /** Resolves to the first state, from the present one on, that passes the test. */
  until(test: (state: LiveState<any>) => unknown): Promise<LiveState<any>>;
  loaded(): Promise<any>;
}

/** `follow`, with a record of its states. The store is closed after the test. */
export function watch(connection, open: () => any, options?: Parameters<typeof follow>[1]): Watched {
  const store = follow<any>(connection, open, options);
  const states: LiveState<any>[] = [];
  store.subscribe((state) => states.push(state));
  afterTest(store.close);
  const until: Watched["until"] = (test) =>
    new Promise((resolve) => {
      if (test(store.state)) return resolve(store.state);
      const stop = store.subscribe((state) => test(state) && (stop(), resolve(state)));
    });
  return Object.assign(store, {
    states,
    until,
    values: () =>
      states.map(({ value }) => value).filter((value, index, all) => value !== undefined && value !== all[index - 1]),
    async loaded() {
      const { value, error } = await until(({ loading }) => !loading);
      if (error) throw error;
      return value;
    },
  });
}

export function makeRows(count: number) {
  return Array.from({ length: count }, (_, id) => ({
    id,
    title: `Issue number ${id}`,
    done: id % 3 === 0,
    tags: ["a"],
  }));
}
