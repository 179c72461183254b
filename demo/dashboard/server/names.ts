import type { RMIConnection } from "farcall";
import { MAX_NAME } from "../shared/monitor.js";

/** A client chooses its own name, so it is cut short before it goes to all the others. */
export function nameOf(connection: RMIConnection): string {
  return connection.peer.name.slice(0, MAX_NAME) || "(no name)";
}

const ids = new WeakMap<RMIConnection, number>();
let lastId = 0;

export function idOf(connection: RMIConnection): number {
  if (!ids.has(connection)) ids.set(connection, ++lastId);
  return ids.get(connection)!;
}
