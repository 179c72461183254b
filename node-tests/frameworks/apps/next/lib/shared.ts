import { RMITimeoutError, connect, isRemoteObject, withOptions, type RMIConnection } from "farcall";
import { Shop, SoldOut } from "./contract";

const shared = globalThis as { shop?: Promise<RMIConnection<Shop>>; copies?: Set<unknown> };

/** Uses the process's one connection, which another copy of farcall may have opened. */
export async function report() {
  const { root } = await (shared.shop ??= connect(process.env.SHOP_URL!, { stub: Shop }));
  const failure = (call: Promise<unknown>) => call.catch((error: unknown) => error);
  return {
    copies: (shared.copies ??= new Set()).add(connect).size,
    motto: await root.motto(),
    isProxy: isRemoteObject(root),
    metadata: await withOptions(root, { metadata: { user: "ada" } }).metadata(),
    timesOut: (await failure(withOptions(root, { timeout: 20 }).never())) instanceof RMITimeoutError,
    isSoldOut: (await failure(root.buy())) instanceof SoldOut,
  };
}
