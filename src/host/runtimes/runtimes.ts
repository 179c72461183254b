// What differs between the runtimes that serve a Fetch Request. They are detected by their globals.
import type { Workerd } from "../../base/io-context.js";
import { MiB } from "../../base/limits.js";
import type { Transport } from "../../link/transport.js";
import { BunSocketTransport } from "./bun-socket.js";
import type { StandardWebSocket } from "./standard-socket.js";

/** The second argument of a runtime's handler: Bun's server, Deno's info, or Hono's `c.env` on Node. */
interface Context {
  upgrade?(request: Request, options: { data: unknown }): boolean;
  requestIP?(request: Request): { address: string } | null;
  remoteAddr?: { hostname?: string };
  incoming?: { socket?: { remoteAddress?: string } };
}

interface Runtime extends Workerd {
  Bun?: unknown;
  Deno?: { upgradeWebSocket(request: Request): { socket: StandardWebSocket; response: Response } };
  process?: { getBuiltinModule?(name: string): { getHeapStatistics?(): { heap_size_limit: number } } | undefined };
}

const runtime = globalThis as unknown as Runtime;

/** @internal Half of the memory that a Worker may use. Elsewhere it is half the heap's limit, if that is known. */
export function defaultMemory(): number {
  if (runtime.WebSocketPair) return 64 * MiB;
  return Math.floor(
    (runtime.process?.getBuiltinModule?.("v8")?.getHeapStatistics?.().heap_size_limit || 1024 * MiB) / 2,
  );
}

/** @internal */
export function addressOf(request: Request, given: unknown): string | undefined {
  // Cloudflare sets this header, whatever the client sends. A Worker's `env` may have a binding of any name.
  if (runtime.WebSocketPair) return request.headers.get("cf-connecting-ip") ?? undefined;
  const context = Object(given) as Context;
  return (
    context.requestIP?.(request)?.address ?? context.remoteAddr?.hostname ?? context.incoming?.socket?.remoteAddress
  );
}

/** @internal Bun and Deno empty a request once it is upgraded, and the hooks come later. */
export function copyForHooks(request: Request): Request {
  return runtime.WebSocketPair ? request : new Request(request.url, { headers: new Headers(request.headers) });
}

/** @internal */
export interface Upgraded {
  socket(socket: StandardWebSocket): void;
  transport(transport: Transport): void;
}

/** @internal Returns the response, or nothing if this runtime cannot upgrade. Throws if the request is malformed. */
export function upgrade(request: Request, given: unknown, upgraded: Upgraded): Response | undefined {
  const context = Object(given) as Context;
  if (runtime.WebSocketPair) {
    const { 0: webSocket, 1: socket } = new runtime.WebSocketPair();
    upgraded.socket(socket);
    return new Response(null, { status: 101, webSocket } as ResponseInit);
  }
  if (runtime.Deno) {
    const { socket, response } = runtime.Deno.upgradeWebSocket(request);
    upgraded.socket(socket);
    return response;
  }
  if (!runtime.Bun || !context.upgrade) return undefined;
  const data = new BunSocketTransport((transport) => upgraded.transport(transport));
  // Bun has answered by itself, and ignores a response.
  return new Response(null, { status: context.upgrade(request, { data }) ? 200 : 400 });
}
