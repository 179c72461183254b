import { connectPool, type PoolOptions } from "farcall/pool";
import { afterTest } from "./clean-up.js";
import { startServer } from "./connections.js";
import { Relay } from "./relay.js";
import { until } from "./waiting.js";

/** A pool that closes after the test. */
export async function startPool(addresses, options: PoolOptions = {}) {
  const pool = await connectPool<any>(addresses, { closeTimeout: 200, ...options });
  afterTest(pool.closeWait);
  return pool;
}

export const healthy = (pool) => pool.members.filter((member) => member.healthy).length;

/** Replicas behind relays, so that a test can cut them off. It resolves when all are healthy. */
export async function replicas(
  count: number,
  root: (replica: number) => object,
  options: PoolOptions = {},
  served = {},
) {
  const servers = await Promise.all(Array.from({ length: count }, (_, n) => startServer({ root: root(n), ...served })));
  const relays = await Promise.all(servers.map((server) => Relay.to(server.port)));
  const pool = await startPool(
    relays.map(({ url }) => url),
    options,
  );
  await until(() => healthy(pool) === count);
  const kill = (replica: number) => {
    relays[replica].refusing = true;
    relays[replica].cut();
  };
  return { pool, api: pool.root, servers, relays, kill };
}

export async function inTurn(count: number, call: () => unknown) {
  const results: unknown[] = [];
  while (results.length < count) results.push(await call());
  return results;
}
