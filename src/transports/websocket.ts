import WebSocket from "isomorphic-ws";
import { RMIConfigurationError, RMIProtocolError } from "../errors.js";
import type { Transport, TransportEvents } from "../link/transport.js";
import { FRAME_WEIGHT, LARGE_PIECE, SMALL_PIECE } from "../link/wire.js";
import { copyBytes } from "../values/cbor.js";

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
/** Later writes are copied, or a peer that never reads could pin one of the encoder's slabs with each. */
const MAX_PINNING_WRITES = 64;

/** Node's sockets point at their transports, so that a server needs no listeners of its own for each. */
const OWNER = Symbol();

interface Owned {
  [OWNER]?: WebSocketTransport;
}

interface RawSocket {
  on(event: "data", listener: () => void): unknown;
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
  /** Writes that wait in a socket of ws. Each takes far more memory than a small frame has bytes. */
  #queued = 0;
  #ponging = false;

  constructor(socket: WebSocket, address?: string) {
    this.#socket = socket;
    this.#address = address;
  }

  get bufferedAmount(): number {
    return this.#socket.bufferedAmount + FRAME_WEIGHT * this.#queued;
  }

  /** Watches the TCP socket under a ws socket, whose messages come only when they are whole. */
  watchBytes(raw: RawSocket): void {
    (raw as Owned)[OWNER] = this;
    raw.on("data", WebSocketTransport.#onBytes);
    this.reportsProgress = true;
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
    (socket as Owned)[OWNER] = this;
    socket.on("message", WebSocketTransport.#onMessage);
    socket.on("ping", WebSocketTransport.#onPing);
    socket.on("error", WebSocketTransport.#onEnd);
    socket.on("close", WebSocketTransport.#onEnd);
  }

  send(bytes: Uint8Array): void {
    const socket = this.#socket;
    if (this.#address) (this.#early ??= []).push(bytes);
    else if (!(OWNER in socket) || socket.bufferedAmount === 0) this.#socket.send(bytes);
    else {
      const pins = this.#queued++ >= MAX_PINNING_WRITES && bytes.length < SMALL_PIECE;
      socket.send(pins ? copyBytes(bytes) : bytes, () => this.#queued--);
    }
  }

  close(): void {
    this.#socket.close(1000);
  }

  abort(): void {
    if (this.#socket.terminate) this.#socket.terminate();
    else this.#socket.close();
  }

  static #onBytes(this: unknown): void {
    (this as Owned)[OWNER]!.#events?.progress();
  }

  static #onMessage(this: unknown, data: unknown, isBinary: boolean): void {
    (this as Owned)[OWNER]!.#events!.message(isBinary ? data : "");
  }

  static #onPing(this: unknown, data: Uint8Array): void {
    const transport = (this as Owned)[OWNER]!;
    if (transport.#ponging) return;
    transport.#ponging = true;
    transport.#socket.pong(data, undefined, () => (transport.#ponging = false));
  }

  static #onEnd(this: unknown, errorOrCode: Error | number): void {
    (this as Owned)[OWNER]!.#closed(typeof errorOrCode === "object" ? errorOrCode : undefined);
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
