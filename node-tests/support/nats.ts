import { connect, type NodeConnectionOptions } from "@nats-io/transport-node";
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
