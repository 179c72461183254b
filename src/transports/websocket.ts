import WebSocket from "isomorphic-ws";
import { RMIConfigurationError, RMIProtocolError } from "../errors.js";
import type { Transport, TransportEvents } from "../link/transport.js";
import { LARGE_PIECE } from "../link/wire.js";

export interface WebSocketOptions {
  /** In Node: headers for the upgrade request. */
  headers?: Record<string, string>;
  /** In Node: options of `tls.connect`, such as `ca`, `cert` and `key`. */
  tls?: object;
}

/** @internal For ws, on both ends. Larger messages travel in pieces, so `maxPayload` need not follow the limits. */
export const socketOptions = {
  perMessageDeflate: false,
  maxPayload: LARGE_PIECE,
  maxFragments: 1024,
  maxBufferedChunks: 16 * 1024,
  closeTimeout: 2000,
  // ws would queue an answer to every ping of a peer that never reads.
  autoPong: false,
};

const CONNECTING = 0;

interface RawSocket {
  on(event: "data", listener: (chunk: Uint8Array) => void): unknown;
}

/** @internal A browser's WebSocket, or one of ws. */
export class WebSocketTransport implements Transport {
  readonly acceptsViews = true;
  reportsProgress = false;
  readonly #socket: WebSocket;
  /** For error messages, until the socket has opened. */
  #address: string | undefined;
  #early: Uint8Array[] | undefined;
  #events: TransportEvents | undefined;

  constructor(socket: WebSocket, address?: string) {
    this.#socket = socket;
    this.#address = address;
  }

  get bufferedAmount(): number {
    return this.#socket.bufferedAmount;
  }

  /** Watches the TCP socket under a ws socket, whose messages come only when they are whole. */
  watchBytes(raw: RawSocket | undefined): void {
    raw?.on("data", () => this.#events?.progress());
    this.reportsProgress = raw !== undefined;
  }

  open(events: TransportEvents): void {
    const socket = this.#socket;
    this.#events = events;
    if (socket.readyState === CONNECTING) socket.onopen = () => this.#opened();
    if (typeof socket.on !== "function") {
      socket.binaryType = "arraybuffer";
      socket.onmessage = ({ data }) => events.message(data instanceof ArrayBuffer ? new Uint8Array(data) : data);
      socket.onclose = () => this.#closed();
      return;
    }
    if (socket.readyState === CONNECTING) {
      // Bun and Deno have no raw socket to watch.
      this.reportsProgress = !("Bun" in globalThis || "Deno" in globalThis);
      // Listening any earlier would take bytes from the socket before ws does.
      if (this.reportsProgress)
        socket.once("upgrade", ({ socket: raw }) => socket.once("open", () => this.watchBytes(raw)));
    }
    socket.on("message", (data, isBinary) => events.message(isBinary ? data : ""));
    socket.on("ping", (data) => socket.bufferedAmount < LARGE_PIECE && socket.pong(data));
    socket.on("error", (error) => this.#closed(error));
    socket.on("close", () => this.#closed());
  }

  send(bytes: Uint8Array): void {
    if (this.#address) (this.#early ??= []).push(bytes);
    else this.#socket.send(bytes);
  }

  close(): void {
    this.#socket.close(1000);
  }

  abort(): void {
    if (this.#socket.terminate) this.#socket.terminate();
    else this.#socket.close();
  }

  #opened(): void {
    this.#address = undefined;
    for (const bytes of this.#early ?? []) this.send(bytes);
    this.#early = undefined;
  }

  #closed(cause?: Error & { code?: string }): void {
    const detail = cause?.message || cause?.code;
    if (this.#address) {
      const status = /response: (\d+)/.exec(detail ?? "")?.[1];
      const advice = !status
        ? "Check that the server is running, and that the address and its path are right"
        : status === "404"
          ? "Nothing is served at that path; check it against the server's `path` option"
          : "An HTTP server answered, but not farcall; give it to RMIServer as `httpServer`, or let the proxy pass WebSockets";
      this.#events!.close(
        new Error(`Cannot connect to ${this.#address}${detail ? ` (${detail})` : ""}. ${advice}`, { cause }),
      );
    } else this.#events!.close(cause?.code?.startsWith?.("WS_ERR") ? new RMIProtocolError(detail, { cause }) : cause);
  }
}

/** @internal Takes ws:, wss:, http: and https: addresses, and in a page relative ones. */
export function webSocketDialler(address: string | URL, { headers, tls }: WebSocketOptions): () => Transport {
  let url: URL | undefined;
  try {
    url = new URL(address, globalThis.location?.href);
  } catch {
    // Reported below.
  }
  if (!url || !/^(ws|http)s?:$/.test(url.protocol)) {
    throw new RMIConfigurationError("The address must start with ws://, wss://, http:// or https://");
  }
  url.protocol = url.protocol.replace("http", "ws");
  url.hash = "";
  // The query and the user name may hold secrets, so they stay out of messages.
  const shown = `${url.protocol}//${url.host}${url.pathname}`;
  const isBrowsers = (WebSocket as unknown) === globalThis.WebSocket;
  return () => {
    const socket = isBrowsers
      ? new WebSocket(url.href)
      : new WebSocket(url.href, { ...tls, ...socketOptions, headers });
    return new WebSocketTransport(socket, shown);
  };
}
