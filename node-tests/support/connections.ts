import { connect, memoryTransportPair, type ConnectOptions, type RMIConnection } from "farcall";
import { RMIServer, type RMIServerOptions } from "farcall/server";
import { afterTest } from "./clean-up.js";
import { until } from "./waiting.js";

/** A server on loopback that closes after the test. */
export async function startServer(options: RMIServerOptions = {}) {
  const server = await new RMIServer({ closeTimeout: 200, ...options }).start();
  afterTest(() => server.closeWait());
  return server;
}

/** A connection that closes after the test. */
export async function startClient(target: Parameters<typeof connect>[0], options: ConnectOptions = {}) {
  const client: RMIConnection<any> = await connect(target, { closeTimeout: 200, ...options });
  afterTest(() => client.closeWait());
  return client;
}

/** A root served over a real socket. `served` is the server's end of the connection. */
export async function overSocket(
  root: object,
  serverOptions: RMIServerOptions = {},
  clientOptions: ConnectOptions = {},
) {
  const server = await startServer({ root, ...serverOptions });
  const client = await startClient(server.url, clientOptions);
  return { server, client, served: server.connections[0] as RMIConnection<any>, api: client.root };
}

/** The same over the in-memory pair. */
export async function inMemory(root: object, servedOptions: ConnectOptions = {}, clientOptions: ConnectOptions = {}) {
  const [near, far] = memoryTransportPair();
  const [client, served] = await Promise.all([
    startClient(near, clientOptions),
    startClient(far, { root, ...servedOptions }),
  ]);
  return { client, served, api: client.root };
}

/** The sizes of the export and import tables of each connection, in turn. */
export function tables(...connections: RMIConnection[]) {
  return connections.flatMap(({ statistics }) => [statistics.exports, statistics.imports]);
}

/** Waits until no references and no live values are left. Pass `collectUntil` if that takes a collection. */
export function untilEmpty(connections: RMIConnection[], wait = until) {
  return wait(
    () =>
      tables(...connections).every((size) => size === 0) && connections.every((end) => end.statistics.liveValues === 0),
  );
}
