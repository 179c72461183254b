import type { IncomingMessage, Server } from "node:http";
import type { Duplex } from "node:stream";
import { RMIConfigurationError, ignore } from "../base/errors.js";

/** It must listen for the socket's errors at once, as `handleUpgrade` of ws does. */
type UpgradeHandler = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

interface Router {
  /** By path; the handler of `undefined` takes every other. */
  handlers: Map<string | undefined, UpgradeHandler>;
  listener: UpgradeHandler;
}

/** One for each HTTP server, so that several RMIServers on it can agree that a path is nobody's. */
const routers = new WeakMap<Server, Router>();

function createRouter(server: Server): Router {
  const handlers: Router["handlers"] = new Map();
  const listener: UpgradeHandler = (request, socket, head) => {
    const handler = handlers.get(request.url?.split("?", 1)[0]) ?? handlers.get(undefined);
    // Another library may serve that path.
    if (!handler && server.listenerCount("upgrade") > 1) return;
    if (handler) return handler(request, socket, head);
    // Node has taken its own listener off, and a reset would now end the process.
    socket.on("error", ignore);
    socket.end("HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", () => socket.destroy());
  };
  server.on("upgrade", listener);
  return { handlers, listener };
}

/** Takes the server's upgrade requests for a path, or for all. Returns the function that stops it. */
export function routeUpgrades(server: Server, path: string | undefined, handler: UpgradeHandler): () => void {
  const router = routers.get(server) ?? createRouter(server);
  routers.set(server, router);
  if (router.handlers.has(path))
    throw new RMIConfigurationError("Another RMIServer has that `path` on this httpServer");
  router.handlers.set(path, handler);
  return () => {
    router.handlers.delete(path);
    if (router.handlers.size > 0) return;
    server.off("upgrade", router.listener);
    routers.delete(server);
  };
}
