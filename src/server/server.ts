/// <reference types="node" preserve="true" />
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server } from "node:http";
import type { Http2SecureServer } from "node:http2";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import { Server as TlsServer } from "node:tls";
import { WebSocketServer, type WebSocket } from "ws";
import { RMIConfigurationError, RMIIOFailureError, ignore, messageOf } from "../base/errors.js";
import { KiB, checkDuration, handshakeLimits, limitError } from "../base/limits.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import type { OptionNames } from "../base/unknown-options.js";
import { Acceptor } from "../host/admission/acceptor.js";
import { warn } from "../host/errors/log.js";
import {
  warnOfUnknownServerOptions,
  profileAdvice,
  withMethods,
  type AcceptOptions,
  type ServedConnection,
  type ServerStatistics,
} from "../host/options.js";
import { admitsRemotePages, originCheck, type Origins } from "../host/admission/origins.js";
import { LARGE_PIECE, type Wire } from "../link/wire.js";
import { encodePath } from "../host/admission/paths.js";
import { NodeSocketTransport, socketOptions } from "../transports/node/node-socket.js";
import { routeBatches } from "./batches.js";
import { nodeAdapter } from "./surroundings.js";
import { routeUpgrades } from "./upgrades.js";

export interface RMIServerOptions<Peer = unknown, Identity = unknown> extends AcceptOptions<
  IncomingMessage,
  Peer,
  Identity
> {
  /** Default: 0, which picks a free port. */
  port?: number;
  /** Default: `"127.0.0.1"`. `"::"` or `"0.0.0.0"` opens the server to the network. */
  host?: string;
  /**
   * An HTTP server to share, in place of `port` and `host`. You make it listen, and you close it. An HTTP/2 server
   * needs `allowHTTP1`.
   */
  httpServer?: Server | Http2SecureServer;
  /** The only path to serve. Default: every path. */
  path?: string;
  /** The pages that may connect. Default: those on loopback. Other clients are not checked. */
  origins?: Origins;
  /** Compresses large messages for browsers, and for Node clients that have this option too. Default: false. */
  compression?: boolean;
  /** Also answers the POSTs of `httpBatch`. Default: false. */
  httpBatch?: boolean;
  /** Also answers `POST <path>/<method>` with plain JSON, and `GET <path>/openapi.json`. Default: false. */
  httpJson?: boolean;
  /** Milliseconds for which an idle HTTP connection stays open. Not with `httpServer`. Default: 65,000. */
  keepAliveTimeout?: number;
}

/** ws emits a message only when it is complete, so the bytes of a client that is not yet admitted are counted here. */
function limitHandshakeBytes(raw: Duplex, transport: NodeSocketTransport, wire: Wire): void {
  const { maxMessageBytes } = handshakeLimits;
  let bytes = 0;
  transport.meter = (size) => {
    if (wire.limits === handshakeLimits && (bytes += size) <= maxMessageBytes + KiB) return;
    transport.meter = undefined;
    if (wire.limits !== handshakeLimits) return;
    wire.fail(limitError("maxMessageBytes", bytes, maxMessageBytes));
    raw.pause();
    raw.end(() => raw.destroy());
  };
}

/** Until the client is admitted, the wire has the limits of a handshake. */
function limitInflatedBytes(transport: NodeSocketTransport, wire: Wire): void {
  transport.startDeflation(() => Math.min(wire.limits.maxMessageBytes + KiB, LARGE_PIECE));
  // The client may already have been refused.
  if (wire.closed) transport.close();
}

/** Longer than the 60 s for which load balancers keep a connection, so that they never reuse one that is closing. */
const KEEP_ALIVE_TIMEOUT = 65_000;

/** A socket that sends no request is closed after `connectionTimeout`, like one that sends no handshake. */
function createOwnServer(connectionTimeout: number, keepAliveTimeout = KEEP_ALIVE_TIMEOUT): Server {
  const timeout = Math.ceil(Math.min(connectionTimeout, 300_000));
  const options = {
    headersTimeout: timeout,
    requestTimeout: timeout,
    connectionsCheckingInterval: timeout,
    // For Node, 0 means no limit.
    keepAliveTimeout: keepAliveTimeout < 2 ** 30 ? Math.ceil(keepAliveTimeout) : 0,
  };
  return createServer(options, (_request, response) => {
    response.writeHead(426, { "content-type": "text/plain", upgrade: "websocket", connection: "close" });
    response.end("This is a farcall server. Reach it with connect().\n");
  });
}

/** Serves connections over WebSockets. In a subclass, methods with the names of hooks act as the hooks. */
export class RMIServer<Peer = unknown, Identity = unknown> {
  readonly #options: RMIServerOptions;
  readonly #path: string | undefined;
  #acceptor: Acceptor<IncomingMessage>;
  readonly #checkOrigin: (origin: string | undefined) => void;
  readonly #sockets: WebSocketServer;
  #http: Server | undefined;
  #address: AddressInfo | undefined;
  #stopRouting: (() => void) | undefined;
  #stopBatches: (() => Promise<void>) | undefined;
  #starting: Promise<this> | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: RMIServerOptions<Peer, Identity> = {}) {
    warnOfUnknownServerOptions(options, {
      port: 0,
      host: 0,
      httpServer: 0,
      path: 0,
      origins: 0,
      compression: 0,
      httpBatch: 0,
      httpJson: 0,
      keepAliveTimeout: 0,
    } satisfies OptionNames<Omit<RMIServerOptions, keyof AcceptOptions<never>>>);
    const { httpServer, port, host, path, keepAliveTimeout } = options;
    if (httpServer && (port !== undefined || host !== undefined)) {
      throw new RMIConfigurationError("Give either httpServer, or port and host");
    }
    if (httpServer && options.httpJson && path === undefined) {
      throw new RMIConfigurationError('httpJson on a shared httpServer needs a `path`, such as "/rpc"');
    }
    if (keepAliveTimeout !== undefined) {
      if (httpServer) throw new RMIConfigurationError("With httpServer, set keepAliveTimeout on that server");
      checkDuration("keepAliveTimeout", keepAliveTimeout, 1);
    }
    // With an empty host, Node would listen on every interface.
    if (host !== undefined && (typeof host !== "string" || !host.trim())) {
      throw new RMIConfigurationError(
        'host is empty. Leave it out for loopback, or give "::" to open the server to the network',
      );
    }
    this.#path = path === undefined ? undefined : encodePath(path);
    this.#options = options;
    this.#sockets = new WebSocketServer({
      ...socketOptions(options.compression),
      noServer: true,
      clientTracking: false,
    });
    if (options.compression && "Bun" in globalThis) warn("RMIServer cannot compress on Bun.");
    this.#checkOrigin = originCheck(options.origins);
    this.#acceptor = new Acceptor(options, () => this.close(), nodeAdapter());
  }

  /** Throws until the server listens. */
  get port(): number {
    return this.#listening().port;
  }

  /** The address for a client on this machine. Throws until the server listens. */
  get url(): string {
    const { address, port } = this.#listening();
    const host =
      address === "::" || address === "0.0.0.0" ? "127.0.0.1" : address.includes(":") ? `[${address}]` : address;
    return `${this.#http instanceof TlsServer ? "wss" : "ws"}://${host}:${port}${this.#path ?? ""}`;
  }

  /** A snapshot of the admitted connections, including those that wait for a resume. */
  get connections(): ServedConnection<Peer, Identity>[] {
    return this.#acceptor.connections as ServedConnection<Peer, Identity>[];
  }

  /** A snapshot of the totals. */
  get statistics(): ServerStatistics {
    return this.#acceptor.statistics;
  }

  /** Starts serving. A server starts once. */
  start(): Promise<this> {
    if (this.#starting || this.#closing) {
      return Promise.reject(new RMIConfigurationError("A server starts only once; make a new RMIServer"));
    }
    return (this.#starting = this.#start());
  }

  /** Starts closing. Calls in progress have `closeTimeout` to finish. Clients keep trying to reconnect. */
  close(): void {
    this.#closing ??= this.#close();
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
    return "RMIServer";
  }

  [ASYNC_DISPOSE](): Promise<void> {
    return this.closeWait();
  }

  #listening(): AddressInfo {
    const address = this.#http?.address();
    if (address && typeof address === "object") this.#address = address;
    if (!this.#address) throw new RMIConfigurationError("The server is not listening on a port; await start() first");
    return this.#address;
  }

  async #start(): Promise<this> {
    const { httpServer, port = 0, host = "127.0.0.1", httpBatch, httpJson, keepAliveTimeout } = this.#options;
    const adopted = withMethods(this.#acceptor.options, this);
    if (adopted) this.#acceptor = new Acceptor(adopted, () => this.close(), nodeAdapter());
    const http = (this.#http =
      (httpServer as Server | undefined) ?? createOwnServer(this.#acceptor.timeout, keepAliveTimeout));
    this.#stopRouting = routeUpgrades(http, this.#path, (request, raw, head) => {
      this.#sockets.handleUpgrade(request, raw, head, (socket) => this.#accept(socket, raw, request));
    });
    if (httpBatch || httpJson) this.#stopBatches = routeBatches(http, this.#path, this.#acceptor, this.#options);
    if (http.listening) this.#warnIfExposed(http);
    else http.once("listening", () => this.#warnIfExposed(http));
    if (httpServer) return this;
    try {
      // A long queue, because after a restart every client comes back at once.
      await once(http.listen({ port, host, backlog: 4096 }), "listening");
    } catch (cause) {
      const inUse = (cause as { code?: string }).code === "EADDRINUSE";
      const reason = inUse
        ? "the port is in use. Stop what holds it, or choose another `port` (0 picks a free one)"
        : messageOf(cause);
      throw new RMIIOFailureError(`Cannot listen on ${host}:${port}: ${reason}`, { cause });
    }
    http.on("error", (error) => this.#acceptor.report(error));
    this.#listening();
    return this;
  }

  #warnIfExposed(http: Server): void {
    const { profile, origins } = this.#options;
    const { address = "::1" } = Object(http.address()) as Partial<AddressInfo>;
    const isLocal = /^(::1$|(::ffff:)?127\.)/.test(address);
    if (profile !== undefined || this.#closing || (isLocal && !admitsRemotePages(origins))) return;
    warn(profileAdvice(`This server is open to ${isLocal ? "other origins" : "the network"}`));
  }

  #accept(socket: WebSocket, raw: Duplex, request: IncomingMessage): void {
    const transport = new NodeSocketTransport(socket);
    const watchable = !("Bun" in globalThis);
    if (watchable) transport.watchBytes(raw);
    const wire = this.#acceptor.accept(transport, request, () => this.#checkOrigin(request.headers.origin));
    if (watchable) limitHandshakeBytes(raw, transport, wire);
    if (this.#options.compression) limitInflatedBytes(transport, wire);
  }

  async #close(): Promise<void> {
    const drained = this.#acceptor.close();
    await this.#starting?.catch(ignore);
    const own = this.#options.httpServer ? undefined : this.#http;
    // The port is free from here on, so a new server can start while this one drains.
    const stopped = own && new Promise((resolve) => own.close(resolve));
    // A batch under way needs its HTTP connection.
    if (this.#stopBatches) await drained.then(this.#stopBatches);
    own?.closeAllConnections();
    await drained;
    this.#stopRouting?.();
    await stopped;
    this.#acceptor.notifyClosed();
  }
}
