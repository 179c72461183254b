import { connect, withOptions, type RMIConnection, type Remote } from "farcall";
import type { User } from "../cards.js";
import type { Api } from "../server/api.js";

export interface Session {
  connection: RMIConnection<Remote<Api>>;
  /** For changes that are safe to repeat. farcall sends such a call again if its server went away before it answered. */
  repeatable: Remote<Api>;
  user: User;
}

/** The credentials are "name:passcode", or the token of an earlier login. */
export async function logIn(credentials: string): Promise<Session> {
  // While no server is there, calls wait for up to 30 seconds.
  const connection = await connect<Api>("/rpc", { auth: credentials, reconnect: { holdCalls: 30_000 } });
  const repeatable = withOptions(connection.root, { idempotent: true });
  try {
    const { token, ...user } = await repeatable.me();
    localStorage.setItem("token", token);
    localStorage.setItem("name", user.name);
    return { connection, repeatable, user };
  } catch (error) {
    connection.abort();
    throw error;
  }
}
