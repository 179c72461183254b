import { connect, type RMIConnection, type Remote } from "farcall";
import type { Api } from "../server/api.js";

export type Connection = RMIConnection<Remote<Api>>;

export function logIn(name: string, passcode: string): Promise<Connection> {
  return connect<Api>("/rpc", { auth: { name, passcode }, reconnect: { holdCalls: 30_000 } });
}
