import { shared } from "../base/copies.js";
import { RMIConfigurationError } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { REVOKE } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { SessionLink } from "../link/session-link.js";
import { exportWatch } from "../objects/export-counts.js";
import { handleOf, type ScopeHost } from "../objects/references.js";
import { liveSessions, type Session } from "../session/session.js";
import type { RMIConnection } from "./connection.js";

/** The key of a method that an add-on's object may have, to end what it has started for those peers. */
const ON_REVOKED = Symbol.for("farcall.onRevoked");

interface Revocable {
  [ON_REVOKED]?(connection: RMIConnection | undefined): void;
}

/** For each object, how often each session has exported it. Without this, revoking would visit every session. */
const exporters = /* @__PURE__ */ shared("exporters.1", /* @__PURE__ */ new WeakMap<object, Map<ScopeHost, number>>());

function noteExport(object: object, session: ScopeHost, change: number): void {
  const counts = exporters.get(object) ?? new Map<ScopeHost, number>();
  const count = (counts.get(session) ?? 0) + change;
  if (count > 0) exporters.set(object, counts.set(session, count));
  else counts.delete(session);
}

function sessionsWith(object: object): Session<SessionLink>[] {
  if (!exportWatch.listener) {
    exportWatch.listener = noteExport;
    for (const session of liveSessions) {
      if (session.root) noteExport(session.root, session, 1);
      for (const entry of session.exports.entries()) noteExport(entry.object, session, 1);
    }
  }
  const isLive = (session: ScopeHost): session is Session<SessionLink> => !session.failure;
  return [...(exporters.get(object)?.keys() ?? [])].filter(isLive);
}

/**
 * Takes an object or a function back from that peer, or from all: their proxies of it are dead at once, and calls that
 * have not started fail. Sending it again gives the peer a new proxy; a root is gone for the rest of its session.
 */
export function revoke(object: object, connection?: RMIConnection): void {
  if (!isObject(object)) throw new RMIConfigurationError("revoke() takes an object or a function");
  // A view is sent as its proxy.
  const sent = handleOf(object)?.proxy ?? object;
  for (const session of connection ? connection.endpoint.sessions : sessionsWith(sent)) {
    if (session.root === sent) session.rootRevoked = true;
    for (const id of session.exports.revoke(sent)) {
      if (session.peer.revokes) session.link.send(plainMessage([REVOKE, id]));
    }
  }
  (sent as Revocable)[ON_REVOKED]?.(connection);
}
