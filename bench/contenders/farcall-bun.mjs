// RMIHost on Bun's own sockets. The client is the same as farcall's, in Node.
import { makeRoot } from "./farcall.mjs";

export { connect } from "./farcall.mjs";

export async function listen(payloads) {
  const { RMIHost } = await import("../../dist/node/host/index.js");
  const { fetch, websocket } = new RMIHost({ root: await makeRoot(payloads) });
  return globalThis.Bun.serve({ hostname: "127.0.0.1", port: 0, fetch, websocket }).port;
}
