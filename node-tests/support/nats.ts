import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { connect, type NatsConnection, type NodeConnectionOptions } from "@nats-io/transport-node";
import type { RMIConnection } from "farcall";
import { connectOverNats, serveOnNats, type NatsConnectOptions, type NatsServiceOptions } from "farcall/nats";
import { runNatsServer, type NatsServerOptions } from "../../scripts/nats-server.mjs";
import { afterTest } from "./clean-up.js";

/** A real nats-server on loopback that stops after the test. */
export async function startNats(options: NatsServerOptions = {}) {
  const server = await runNatsServer(options);
  afterTest(server.stop);
  return {
    ...server,
    /** A client that reconnects quickly and for ever, and closes after the test. */
    async connect(clientOptions: NodeConnectionOptions = {}) {
      const nats = await connect({
        servers: server.url,
        maxReconnectAttempts: -1,
        reconnectTimeWait: 25,
        reconnectJitter: 25,
        ...clientOptions,
      });
      afterTest(() => nats.close());
      return nats;
    },
  };
}

/** Below the ports that systems pick by themselves, which any socket may get while a node has yet to start or is down. */
const FIRST_PORT = 20_000;
const PORT_PAIRS = 5000;

async function listenOn(port: number) {
  const server = createServer().listen(port, "127.0.0.1").unref();
  try {
    await once(server, "listening");
    return () => once(server.close(), "close");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EADDRINUSE") throw error;
    return undefined;
  }
}

/** A free port. Until the test ends, a listener on the next one keeps the tests of every process off it. */
export async function reservePort() {
  for (;;) {
    const port = FIRST_PORT + 2 * randomInt(PORT_PAIRS);
    const unlock = await listenOn(port + 1);
    if (!unlock) continue;
    afterTest(unlock);
    const free = await listenOn(port);
    if (free) return free().then(() => port);
  }
}

/** The nodes of a cluster, named "0", "1" and so on. Those from `started` on wait for `startNode`. */
export async function startNatsNodes(count: number, options: NatsServerOptions = {}, started = count) {
  // With JetStream, even the first node must know of the others.
  const routes = await Promise.all(Array.from({ length: count }, reservePort));
  const startNode = (index: number) =>
    startNats({
      ...options,
      // A new cluster of nats-server 2.15 elects no leader until all the nodes that are listed are up.
      routes: index < started ? routes.slice(0, started) : routes,
      clusterPort: routes[index],
      config: `server_name: "${index}"\n${options.config ?? ""}`,
    });
  return { nodes: await Promise.all(Array.from({ length: started }, (_, index) => startNode(index))), startNode };
}

/** An instance of a service that closes after the test. */
export async function startService(nats: NatsConnection, name: string, options: NatsServiceOptions = {}) {
  const service = await serveOnNats(nats, name, { closeTimeout: 200, ...options });
  afterTest(() => service.closeWait());
  return service;
}

/** A connection to a service that closes after the test. */
export async function startNatsClient(nats: NatsConnection, name: string, options: NatsConnectOptions = {}) {
  const client: RMIConnection<any> = await connectOverNats(nats, name, { closeTimeout: 200, ...options });
  afterTest(() => client.closeWait());
  return client;
}

/** Like `overSocket`, through a broker of its own. The service is named "test". */
export async function overNats(
  root: object,
  serviceOptions: NatsServiceOptions = {},
  clientOptions: NatsConnectOptions = {},
  brokerOptions: NatsServerOptions = {},
) {
  const broker = await startNats(brokerOptions);
  const [near, far] = [await broker.connect(), await broker.connect()];
  const service = await startService(far, "test", { root, ...serviceOptions });
  const client = await startNatsClient(near, "test", clientOptions);
  return { broker, near, far, service, client, served: service.connections[0] as RMIConnection<any>, api: client.root };
}

/** Makes the connection lose the messages that `drops` picks, as core NATS may, without a word to anyone. */
export function loseMessages(nats: NatsConnection, drops: (payload: Uint8Array) => boolean) {
  const publish = nats.publish.bind(nats);
  nats.publish = (subject, payload, options) => {
    if (!drops(payload as Uint8Array)) publish(subject, payload, options);
  };
}
