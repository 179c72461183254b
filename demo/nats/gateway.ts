// Takes WebSockets from pages, and relays the proxies of a service that it reaches over NATS.
import { RMIServer } from "farcall/server";
import { connectOverNats } from "farcall/nats";
import type { Remote } from "farcall";
import type { Workshop } from "./instance.js";
import { announce, name, nats, news } from "./part.js";

// One link serves all this gateway's pages. The short delay is for the audience: the default also outlasts a restart
// of the broker.
const upstream = await connectOverNats<Workshop>(nats, "workshop", { failoverDelay: 500 });
upstream.on("session", () => announce(`moved to ${upstream.peer.name}`));

export class Gateway {
  /** A proxy that is sent on is relayed, and so is all that the page reaches through it. */
  workshop(): Remote<Workshop> {
    return upstream.root;
  }

  watch(listener: (line: string) => void): void {
    news.subscribe(listener);
  }

  say(text: unknown): void {
    if (typeof text !== "string" || text.length > 200) throw new TypeError("Say at most 200 characters");
    announce(`a page says “${text}”`);
  }
}

const server = await new RMIServer({ name, root: new Gateway() }).start();
process.send!(server.url);
