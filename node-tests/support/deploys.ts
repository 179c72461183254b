import { connect, type ConnectOptions } from "farcall";
import type { RMIServerOptions } from "farcall/server";
import { afterTest } from "./clean-up.js";
import { startServer } from "./connections.js";
import { Relay } from "./relay.js";
import { nextEvent } from "./waiting.js";

/** One server after another behind one address. `optionsFor` is given the number of each, from 1. */
export async function deployment(optionsFor: (generation: number) => RMIServerOptions, start = startServer) {
  let generation = 1;
  const next = () => start({ closeTimeout: 20_000, ...optionsFor(generation++) });
  const first = await next();
  const relay = await Relay.to(first.port);
  // Before the servers close, which would wait for the calls that a test has left running.
  const cutAtTheEnd = () => afterTest(() => relay.close());
  const self = {
    server: first,
    relay,
    async connect(options: ConnectOptions = {}) {
      const reconnect = { minDelay: 2, maxDelay: 20, ...options.reconnect };
      const client = await connect<any>(relay.url, { closeTimeout: 200, ...options, reconnect });
      afterTest(() => client.abort());
      cutAtTheEnd();
      return client;
    },
    /** Starts the successor. Clients reach it when they next dial. */
    async up() {
      self.server = await next();
      relay.targetPort = self.server.port;
      relay.refusing = false;
      cutAtTheEnd();
    },
    /** The server drains, with no successor. */
    down() {
      relay.refusing = true;
      self.server.close();
    },
    /** The server vanishes without a word. */
    crash() {
      relay.refusing = true;
      relay.cut();
      for (const connection of self.server.connections) connection.abort();
      self.server.close();
    },
    /** Starts the successor, drains its predecessor, and waits for the client's new session. */
    async roll(client) {
      const earlier = self.server;
      const session = nextEvent(client, "session");
      await self.up();
      earlier.close();
      await session;
    },
  };
  return self;
}
