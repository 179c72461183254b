import { byId, fillTable } from "../dom.js";
import type { Feed } from "../feed.js";
import { bytes, count } from "../format.js";

export function showConnections(feed: Feed): void {
  feed.clients.subscribe((clients) => {
    const rows = clients.map(({ id, name, state, exports, streams, bytesSent }) => [
      id === feed.ownId ? `${name} (you)` : name,
      state,
      count(exports),
      count(streams),
      bytes(bytesSent),
    ]);
    fillTable(byId("clients"), rows);
  });
}
