import type { IncomingMessage, Server } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { RMIConfigurationError, ignore } from "../base/errors.js";
import { warn } from "../host/errors/log.js";
import { pathIn } from "../host/admission/paths.js";
import { declineUpgrade, filterUpgrades, refuseUpgrade } from "./decline-upgrade.js";

/** It must listen for the socket's errors at once, as `handleUpgrade` of ws does. */
type UpgradeHandler = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

interface Router {
  /** By path. The handler of `undefined` takes all other paths. */
  handlers: Map<string | undefined, UpgradeHandler>;
  listener: UpgradeHandler;
  /** Absent if an older copy of farcall made the router. */
  stopFiltering?: () => void;
}

/** All the RMIServers on an HTTP server share one router, even across copies of farcall, so it knows the unused paths. */
const ROUTER = Symbol.for("farcall.upgrades");

type Routed = Server & { [ROUTER]?: Router };

/** Whether another listener has answered. ws throws if it is given a socket twice. */
function isTaken(socket: Duplex): boolean {
  // Bun reads a WebSocket natively, so its sockets get no "data" listener.
  const isRead = socket.listenerCount("Bun" in globalThis ? "close" : "data") > 0;
  return !socket.writable || ((socket as Socket).bytesWritten > 0 && isRead);
}

/** farcall's clients ask for no subprotocol, and socket.io's name their version in the query. */
function isForAnother({ headers, url = "" }: IncomingMessage): boolean {
  return "sec-websocket-protocol" in headers || /[?&]EIO=/.test(url);
}

function offersWebSocket({ headers }: IncomingMessage): boolean {
  return headers.upgrade?.toLowerCase() === "websocket";
}

function createRouter(server: Server): Router {
  const handlers: Router["handlers"] = new Map();
  let warned = false;

  /** A server with no path takes the sockets that the other listeners have not taken. */
  const takeIfLeft: UpgradeHandler = (request, socket, head) => {
    const handler = handlers.get(undefined);
    if (isTaken(socket) || isForAnother(request)) return;
    if (!handler) return refuseUpgrade(socket, "404 Not Found");
    if (!warned) warn("Something else takes upgrades on this httpServer too. Give the RMIServer a `path` of its own.");
    warned = true;
    handler(request, socket, head);
  };

  const listener: UpgradeHandler = (request, socket, head) => {
    const isAlone = server.listenerCount("upgrade") === 1;
    const isWebSocket = offersWebSocket(request);
    const handler = handlers.get(pathIn(request.url ?? "")) ?? (isAlone ? handlers.get(undefined) : undefined);
    if (handler && isWebSocket && (isAlone || !isTaken(socket))) return handler(request, socket, head);
    // Node has removed its own error listener, so a connection reset would now end the process.
    socket.off("error", ignore).on("error", ignore);
    if (isAlone && isWebSocket) refuseUpgrade(socket, "404 Not Found");
    else if (isAlone) declineUpgrade(server, request, socket, head);
    else if (isWebSocket && handlers.has(undefined)) setImmediate(takeIfLeft, request, socket, head);
  };
  server.on("upgrade", listener);
  const hasOtherListeners = (): boolean => server.listeners("upgrade").some((other) => other !== listener);
  const stopFiltering = filterUpgrades(server, (request) => offersWebSocket(request) || hasOtherListeners());
  return { handlers, listener, stopFiltering };
}

/** Takes the server's upgrade requests for a path, or for all. Returns the function that stops it. */
export function routeUpgrades(server: Routed, path: string | undefined, handler: UpgradeHandler): () => void {
  const router = (server[ROUTER] ??= createRouter(server));
  if (router.handlers.has(path))
    throw new RMIConfigurationError("Another RMIServer has that `path` on this httpServer");
  router.handlers.set(path, handler);
  return () => {
    router.handlers.delete(path);
    if (router.handlers.size > 0) return;
    server.off("upgrade", router.listener);
    router.stopFiltering?.();
    server[ROUTER] = undefined;
  };
}
