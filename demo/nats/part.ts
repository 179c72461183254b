// What an instance and a gateway have in common.
import { connect } from "@nats-io/transport-node";
import { natsTopic } from "farcall/nats";

// It ends with main.ts, even if that is killed.
process.on("disconnect", () => process.exit());

export const [, , servers, name] = process.argv;
export const nats = await connect({ servers, maxReconnectAttempts: -1 });

/** What any process publishes here reaches the pages on both gateways. */
export const news = natsTopic<string>(nats, "news");

export function announce(text: string): void {
  news.publish(`${name}: ${text}`);
}
