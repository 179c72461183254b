import { ASYNC_DISPOSE } from "../base/platform.js";
import type { OptionNames } from "../base/unknown-options.js";
import type { Greeting } from "../link/handshake.js";
import type { Transport } from "../link/transport.js";
import { Acceptor } from "./admission/acceptor.js";
import { HttpHandler } from "./http/handler.js";
import { BunSocketTransport, type BunWebSocketHandler } from "./runtimes/bun-socket.js";
import { serveFetch } from "./http/fetch-adapter.js";
import { warn } from "./errors/log.js";
import {
  warnOfUnknownServerOptions,
  profileAdvice,
  withMethods,
  type AcceptOptions,
  type ServedConnection,
  type ServerStatistics,
} from "./options.js";
import { PROXY_HEADERS } from "./admission/addresses.js";
import { admitsRemotePages, originCheck, type Origins } from "./admission/origins.js";
import { encodePath, pathIn } from "./admission/paths.js";
import { addressOf, defaultMemory, copyForHooks, upgrade } from "./runtimes/runtimes.js";
import { StandardSocketTransport, type StandardWebSocket } from "./runtimes/standard-socket.js";
import { WorkerRequest } from "./runtimes/worker-request.js";

export interface RMIHostOptions<Peer = unknown, Identity = unknown> extends AcceptOptions<Request, Peer, Identity> {
  /** The only path that `fetch` serves. Default: every path. */
  path?: string;
  /** The pages that may connect. Default: those on loopback. Other clients are not checked. */
  origins?: Origins;
  /** Whether `fetch` answers HTTP batches. Default: true. */
  httpBatch?: boolean;
  /** Whether `fetch` answers `POST <path>/<method>` with plain JSON, and `GET <path>/openapi.json`. Default: false. */
  httpJson?: boolean;
}

const NO_UPGRADES =
  "This runtime cannot upgrade a request to a WebSocket. On Bun, pass the server: host.fetch(request, server). On " +
  "Node, use RMIServer or host.accept(). httpBatch() needs no socket";

function text(status: number, body: string, headers?: Record<string, string>): Response {
  return new Response(`${body}\n`, { status, headers });
}

function withoutResume(greeting: Greeting): Greeting {
  return { ...greeting, session: undefined, resumeWindow: 0 };
}

/**
 * A server for any runtime that has the Fetch API. It opens no port: the runtime passes requests to it. In a subclass,
 * methods with the names of hooks act as the hooks.
 */
export class RMIHost<Peer = unknown, Identity = unknown> {
  /** For the `websocket` option of `Bun.serve`. */
  readonly websocket: BunWebSocketHandler = { ...BunSocketTransport.handler };
  readonly #options: RMIHostOptions;
  readonly #path: string | undefined;
  #acceptor: Acceptor<Request>;
  readonly #http: HttpHandler;
  readonly #checkOrigin: (origin: string | undefined) => void;
  readonly #addresses = new WeakMap<Request, string | undefined>();
  /** In workerd, the Durable Object or the request in which the host was made. */
  readonly #madeIn = WorkerRequest.current();
  readonly #warnings = new Set<string>();
  #hasAdoptedHooks = false;
  #closing: Promise<void> | undefined;

  constructor(options: RMIHostOptions<Peer, Identity> = {}) {
    warnOfUnknownServerOptions(options, {
      path: 0,
      origins: 0,
      httpBatch: 0,
      httpJson: 0,
    } satisfies OptionNames<Omit<RMIHostOptions, keyof AcceptOptions<never>>>);
    const { path, origins } = options;
    this.#path = path === undefined ? undefined : encodePath(path);
    this.#options = options;
    this.#checkOrigin = originCheck(origins);
    this.#http = new HttpHandler({ path, origins, httpBatch: options.httpBatch ?? true, httpJson: options.httpJson });
    this.#acceptor = this.#createAcceptor(options);
  }

  /** A snapshot of the admitted connections, including those that wait for a resume and HTTP requests in progress. */
  get connections(): ServedConnection<Peer, Identity>[] {
    return this.#acceptor.connections as ServedConnection<Peer, Identity>[];
  }

  /** A snapshot of the totals. */
  get statistics(): ServerStatistics {
    return this.#acceptor.statistics;
  }

  /**
   * Answers a WebSocket upgrade, a batch or a JSON call. Pass on the second argument of the runtime's handler: Bun
   * upgrades through it, and it has the client's address. This function needs no `this`.
   */
  readonly fetch = async (request: Request, context?: unknown): Promise<Response> => {
    const { pathname } = new URL(request.url);
    const address = addressOf(request, context);
    const isUpgrade = request.headers.get("upgrade")?.toLowerCase() === "websocket";
    const target = isUpgrade ? undefined : this.#http.targetOf(pathname, request.headers.get("content-type"));
    if (target) {
      this.#prepareFor(request, address);
      return serveFetch(this.#http, this.#acceptor, target, request, context);
    }
    if (this.#path && pathIn(pathname) !== this.#path) return text(404, "Not found");
    if (isUpgrade) return this.#upgrade(request, context, address);
    return text(426, "This is a farcall server. Reach it with connect().", { upgrade: "websocket" });
  };

  /** Serves a socket that the program has upgraded itself. Call it before the socket's first message. */
  accept(webSocket: StandardWebSocket, request: Request): void {
    this.#prepareFor(request, addressOf(request, undefined));
    this.#acceptSocket(webSocket, request);
  }

  /** Starts closing. Calls in progress have `closeTimeout` to finish. Clients keep trying to reconnect. */
  close(): void {
    this.#adoptHooks();
    const acceptor = this.#acceptor;
    this.#closing ??= acceptor.close().then(() => acceptor.notifyClosed());
  }

  /**
   * Closes, and resolves when that is done. If a served method calls it before its first `await`, it resolves at once,
   * because closing waits for that method.
   */
  closeWait(): Promise<void> {
    this.close();
    return this.#acceptor.isServing ? Promise.resolve() : this.#closing!;
  }

  /** Vue does not wrap an object that has a tag in a reactive proxy, through which private fields would throw. */
  get [Symbol.toStringTag](): string {
    return "RMIHost";
  }

  [ASYNC_DISPOSE](): Promise<void> {
    return this.closeWait();
  }

  #createAcceptor(options: AcceptOptions<Request>): Acceptor<Request> {
    return new Acceptor(options, () => this.close(), {
      memory: defaultMemory(),
      addressOf: (request) => this.#addresses.get(request),
      headersOf: ({ headers }) => [...headers].flat(),
      isProxied: ({ headers }) => PROXY_HEADERS.some((name) => headers.has(name)),
    });
  }

  /** A subclass's fields do not exist in the constructor, and a host has no `start`. So this runs at its first use. */
  #adoptHooks(): void {
    if (this.#hasAdoptedHooks) return;
    const adopted = withMethods(this.#acceptor.options, this);
    if (adopted) this.#acceptor = this.#createAcceptor(adopted);
    this.#hasAdoptedHooks = true;
  }

  #upgrade(original: Request, context: unknown, address: string | undefined): Response {
    if (original.method !== "GET") return text(400, "A WebSocket starts with a GET");
    const request = copyForHooks(original);
    this.#prepareFor(request, address);
    let response: Response | undefined;
    try {
      response = upgrade(original, context, {
        socket: (socket) => this.#acceptSocket(socket, request),
        transport: (transport) => this.#accept(transport, request),
      });
    } catch (error) {
      this.#acceptor.report(error);
      return text(400, "The request cannot be upgraded");
    }
    if (response) return response;
    this.#warnOnce(NO_UPGRADES);
    return text(501, NO_UPGRADES);
  }

  #acceptSocket(socket: StandardWebSocket, request: Request): void {
    const home = WorkerRequest.current();
    this.#accept(new StandardSocketTransport(socket, home), request, home);
  }

  #accept(transport: Transport, request: Request, home?: WorkerRequest): void {
    const origin = request.headers.get("origin") ?? undefined;
    // Outside a Durable Object, a session cannot outlive the request of its first socket.
    const hooks = home && { home, narrow: this.#madeIn?.isCurrent ? undefined : withoutResume };
    this.#acceptor.accept(transport, request, () => this.#checkOrigin(origin), hooks);
  }

  #prepareFor(request: Request, address: string | undefined): void {
    this.#adoptHooks();
    this.#addresses.set(request, address);
    if (this.#warnings.size > 0) return;
    const { profile, origins } = this.#options;
    if (
      profile === undefined &&
      (admitsRemotePages(origins) || admitsRemotePages([new URL(request.url).origin.replace(/^ws/, "http")]))
    ) {
      this.#warnOnce(profileAdvice("This host is open to the network or to other origins"));
    } else if (profile === "public" && address === undefined && !this.#acceptor.options.clientAddress) {
      this.#warnOnce(
        "This host does not know its clients' addresses, so the limits for each address are off. Set clientAddress.",
      );
    }
  }

  #warnOnce(warning: string): void {
    if (!this.#warnings.has(warning)) warn(warning);
    this.#warnings.add(warning);
  }
}
