import { byId, fillTable } from "../dom.js";
import type { Feed } from "../feed.js";
import { bytes, count } from "../format.js";

export function showConnections(feed: Feed, ownName: string): void {
  feed.clients.subscribe((clients) => {
    const rows = clients.map(({ name, state, exports, streams, bytesSent }) => [
      name === ownName ? `${name} (you)` : name,
      state,
      count(exports),
      count(streams),
      bytes(bytesSent),
    ]);
    fillTable(byId("clients"), rows);
  });
}
