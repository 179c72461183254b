import { EventEmitter } from "node:events";
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import { ignore } from "../base/errors.js";
import { pathIn } from "../host/admission/paths.js";

/** @internal */
export interface Route {
  /** Whether the request is this route's. If it is not, the program's own listeners get it. */
  takes(request: IncomingMessage): boolean;
  serve(request: IncomingMessage, response: ServerResponse): void;
}

type Routes = Map<string | undefined, Route>;
type Emit = (this: EventEmitter, event: string, ...args: unknown[]) => boolean;

const routesByServer = new WeakMap<Server, Routes>();

/** The route with the longest matching path is asked first, and the one without a path last. */
function findRoute(routes: Routes, request: IncomingMessage): Route | undefined {
  const target = pathIn(request.url ?? "");
  return [...routes]
    .filter(([path]) => !path || path === target || target.startsWith(path.replace(/\/?$/, "/")))
    .sort(([a = ""], [b = ""]) => b.length - a.length)
    .find(([, route]) => route.takes(request))?.[1];
}

/** A "request" listener cannot do this job, because the program's own listeners would answer the same request. */
function interceptRequests(server: Server, routes: Routes): void {
  const ownEmit = Object.hasOwn(server, "emit") ? (server as { emit: Emit }).emit : undefined;
  server.emit = (event: string, ...args: unknown[]): boolean => {
    // Tracing libraries replace `emit` on the prototype, at any time, and must see every request. So a request that a
    // route takes passes through that method too, on an emitter whose only listener is the route.
    const { emit } = Object.getPrototypeOf(server) as { emit: Emit };
    const route = event === "request" && findRoute(routes, args[0] as IncomingMessage);
    if (!route) return (ownEmit ?? emit).call(server, event, ...args);
    return emit.call(new EventEmitter().on(event, route.serve.bind(route)), event, ...args);
  };
  // An HTTP/2 server turns its streams into requests only when it has a listener for them.
  if (server.listenerCount("stream") + server.listenerCount("request") === 0) server.on("request", ignore);
}

/**
 * @internal Offers a route the server's requests for a path and for the paths below it, or all requests if there is no
 * path. Returns the function that removes the route.
 */
export function routeRequests(server: Server, path: string | undefined, route: Route): () => void {
  let routes = routesByServer.get(server);
  if (!routes) {
    routesByServer.set(server, (routes = new Map()));
    interceptRequests(server, routes);
  }
  routes.set(path, route);
  return () => {
    if (routes.get(path) === route) routes.delete(path);
  };
}
