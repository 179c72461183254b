import { RMIConfigurationError } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { REVOKE } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import { handleOf } from "../objects/references.js";
import { liveSessions } from "../session/session.js";
import type { RMIConnection } from "./connection.js";

/** The key of a method that an add-on's object may have, to end what it has started for those peers. */
const ON_REVOKED = Symbol.for("farcall.onRevoked");

interface Revocable {
  [ON_REVOKED]?(connection: RMIConnection | undefined): void;
}

/**
 * Takes an object or a function back from that peer, or from all: their proxies of it are dead at once, and calls that
 * have not started fail. Sending it again gives the peer a new proxy; a root is gone for the rest of its session.
 */
export function revoke(object: object, connection?: RMIConnection): void {
  if (!isObject(object)) throw new RMIConfigurationError("revoke() takes an object or a function");
  // A view is sent as its proxy.
  const sent = handleOf(object)?.proxy ?? object;
  for (const session of connection ? connection.endpoint.sessions : liveSessions) {
    if (session.root === sent) session.rootRevoked = true;
    for (const id of session.exports.revoke(sent)) {
      if (session.peer.revokes) session.link.send(plainMessage([REVOKE, id]));
    }
  }
  (sent as Revocable)[ON_REVOKED]?.(connection);
}
