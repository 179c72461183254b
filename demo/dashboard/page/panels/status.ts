import { keep, type ConnectionState, type RMIConnection } from "farcall";
import type { Monitor } from "../../shared/monitor.js";
import { byId, setText } from "../dom.js";

const LABELS: Record<ConnectionState, string> = {
  open: "Connected",
  reconnecting: "Reconnecting",
  closing: "Closing",
  closed: "Closed",
};

export function showStatus(connection: RMIConnection<Monitor>): void {
  const show = (state: ConnectionState): void => {
    document.body.dataset.state = state;
    setText(byId("state"), LABELS[state]);
  };
  connection.on("state", show);
  show(connection.state);

  keep(connection, async () => {
    const { runtime, pid, startedAt } = await connection.root.about();
    const since = startedAt.toLocaleTimeString([], { timeStyle: "short" });
    setText(byId("about"), `${runtime} · process ${pid} · up since ${since}`);
  }).catch(reportError);
}
