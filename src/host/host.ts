import { ASYNC_DISPOSE } from "../base/platform.js";
import type { Greeting } from "../link/handshake.js";
import type { Transport } from "../link/transport.js";
import { Acceptor } from "./admission/acceptor.js";
import { BatchDesk } from "./http/batch-desk.js";
import { BunSocketTransport, type BunWebSocketHandler } from "./runtimes/bun-socket.js";
import { answerBatch } from "./http/fetch-batch.js";
import { warn } from "./errors/log.js";
import { withMethods, type AcceptOptions, type ServedConnection, type ServerStatistics } from "./options.js";
import { admitsRemotePages, originCheck, type Origins } from "./admission/origins.js";
import { encodePath, pathIn } from "./admission/paths.js";
import { addressOf, defaultMemory, lasting, upgrade } from "./runtimes/runtimes.js";
import { StandardSocketTransport, type StandardWebSocket } from "./runtimes/standard-socket.js";
import { WorkerRequest } from "./runtimes/worker-request.js";

export interface RMIHostOptions<Peer = unknown, Identity = unknown> extends AcceptOptions<Request, Peer, Identity> {
  /** The only path that `fetch` serves. Default: every path. */
  path?: string;
  /** The pages that may connect. Default: those on loopback. Clients that are not pages always may. */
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
 * A server for any runtime that has the Fetch API. It listens on nothing: the runtime hands it requests. In a subclass,
 * methods with the names of hooks act as the hooks.
 */
export class RMIHost<Peer = unknown, Identity = unknown> {
  /** For the `websocket` option of `Bun.serve`. */
  readonly websocket: BunWebSocketHandler = { ...BunSocketTransport.handler };
  readonly #options: RMIHostOptions;
  readonly #path: string | undefined;
  #acceptor: Acceptor<Request>;
  readonly #desk: BatchDesk;
  readonly #checkOrigin: (origin: string | undefined) => void;
  readonly #addresses = new WeakMap<Request, string | undefined>();
  /** In workerd: the Durable Object that it was made in, if it was. */
  readonly #birthplace = WorkerRequest.current();
  readonly #warnings = new Set<string>();
  #hasAdoptedHooks = false;
  #closing: Promise<void> | undefined;

  constructor(options: RMIHostOptions<Peer, Identity> = {}) {
    const { path, origins } = options;
    this.#path = path === undefined ? undefined : encodePath(path);
    this.#options = options;
    this.#checkOrigin = originCheck(origins);
    this.#desk = new BatchDesk(origins);
    this.#acceptor = this.#createAcceptor(options);
  }

  /** A snapshot of the admitted connections, those that wait for a resume and batches under way included. */
  get connections(): ServedConnection<Peer, Identity>[] {
    return this.#acceptor.connections as ServedConnection<Peer, Identity>[];
  }

  /** A snapshot of the totals. */
  get statistics(): ServerStatistics {
    return this.#acceptor.statistics;
  }

  /**
   * Answers an upgrade or a batch. Pass on the second argument of the runtime's handler: Bun upgrades through it, and
   * it tells the client's address. It needs no `this`.
   */
  readonly fetch = async (request: Request, context?: unknown): Promise<Response> => {
    const { httpBatch = true } = this.#options;
    if (this.#path && pathIn(new URL(request.url).pathname) !== this.#path) return text(404, "Not found");
    const address = addressOf(request, context);
    if (request.headers.get("upgrade")?.toLowerCase() === "websocket") return this.#upgrade(request, context, address);
    if (!httpBatch) return text(426, "This is a farcall server. Reach it with connect().", { upgrade: "websocket" });
    this.#meet(request, address);
    return answerBatch(this.#desk, this.#acceptor, request, WorkerRequest.current());
  };

  /** Serves a socket that the program has upgraded itself. Call it before the socket's first message. */
  accept(webSocket: StandardWebSocket, request: Request): void {
    this.#meet(request, addressOf(request, undefined));
    this.#acceptSocket(webSocket, request);
  }

  /** Starts closing. Calls in flight may finish, for up to `closeTimeout`. Clients keep dialling. */
  close(): void {
    this.#adoptHooks();
    const acceptor = this.#acceptor;
    this.#closing ??= acceptor.close().then(() => acceptor.notifyClosed());
  }

  /** Closes, and resolves when that is done. It resolves at once in the synchronous start of a call that it serves. */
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
      isProxied: ({ headers }) => ["x-forwarded-for", "x-real-ip", "forwarded"].some((name) => headers.has(name)),
    });
  }

  /** A host has no start, so this comes before its first client, or its close. */
  #adoptHooks(): void {
    if (this.#hasAdoptedHooks) return;
    const adopted = withMethods(this.#acceptor.options, this);
    if (adopted) this.#acceptor = this.#createAcceptor(adopted);
    this.#hasAdoptedHooks = true;
  }

  #upgrade(original: Request, context: unknown, address: string | undefined): Response {
    if (original.method !== "GET") return text(400, "A WebSocket starts with a GET");
    const request = lasting(original);
    this.#meet(request, address);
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
    const hooks = home && { home, narrow: this.#birthplace?.isCurrent ? undefined : withoutResume };
    this.#acceptor.accept(transport, request, () => this.#checkOrigin(origin), hooks);
  }

  #meet(request: Request, address: string | undefined): void {
    this.#adoptHooks();
    this.#addresses.set(request, address);
    if (this.#warnings.size > 0) return;
    const { profile, origins } = this.#options;
    if (
      profile === undefined &&
      (admitsRemotePages(origins) || admitsRemotePages([new URL(request.url).origin.replace(/^ws/, "http")]))
    ) {
      this.#warnOnce(
        "This host is open to the network or to other origins with the defaults for trusted peers. " +
          'Set profile: "public" if strangers can reach it, or profile: "trusted" if they cannot.',
      );
    } else if (profile === "public" && address === undefined && !this.#acceptor.options.clientAddress) {
      this.#warnOnce(
        "This host is not told its clients' addresses, so the limits for each are off. Set clientAddress.",
      );
    }
  }

  #warnOnce(warning: string): void {
    if (!this.#warnings.has(warning)) warn(warning);
    this.#warnings.add(warning);
  }
}
