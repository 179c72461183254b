import { expect } from "chai";
import type { ConnectOptions } from "farcall";
import type { RMIServerOptions } from "farcall/server";
import { deployment } from "./deploys.js";
import { nextEvent } from "./waiting.js";

/** A client of public servers. `expectNoTrouble` sees the errors of the connection and of every call that it makes. */
export async function publicDeployment(
  optionsFor: (generation: number) => RMIServerOptions,
  options: ConnectOptions = {},
) {
  const world = await deployment((generation) => ({ profile: "public", ...optionsFor(generation) }));
  const errors: string[] = [];
  const note = (error: any) => void errors.push(error.message);
  const outgoing = (_, next) => next().catch((error) => (note(error), Promise.reject(error)));
  const reconnect = { holdCalls: 30_000, ...options.reconnect };
  const client = await world.connect({ interceptors: { outgoing }, ...options, reconnect });
  client.on("error", note);
  let sessions = 1;
  client.on("session", () => sessions++);
  return {
    world,
    client,
    api: client.root,
    async outage() {
      world.down();
      await nextEvent(client, "state");
    },
    expectNoTrouble: () => expect({ errors: errors.slice(0, 3), sessions }).to.deep.equal({ errors: [], sessions: 2 }),
  };
}
