import { connect } from "farcall";

export const connection = await connect(location.hash.slice(1), { reconnect: { minDelay: 5, maxDelay: 50 } });
export const api = connection.root;

export const describe = ({ value, loading, stale, pending }) =>
  [value?.map(({ title }) => title).join("+"), loading && "loading", stale && "stale", pending && "pending"]
    .filter(Boolean)
    .join(" ");

export const add = (mutate, list, title) =>
  mutate(
    () => api.add(list, title),
    (rows) => [...rows, { id: title, title }],
  );
