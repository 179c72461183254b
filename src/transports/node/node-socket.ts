// ws is not imported through isomorphic-ws, which binds to the application's copy of ws, of whatever version.
import WebSocket from "ws";
import { RMIProtocolError, ignore } from "../../base/errors.js";
import { KiB, MiB } from "../../base/limits.js";
import { copyBytes } from "../../base/platform.js";
import { Queue } from "../../base/queue.js";
import type { Transport } from "../../link/transport.js";
import { FRAME_WEIGHT, LARGE_PIECE, SMALL_PIECE } from "../../link/wire.js";
import { Deflation, deflateOptions } from "./deflation.js";
import { adviceFor, type SocketError } from "./connect-advice.js";
import { readingDirectly } from "./direct-reads.js";
import { MAX_SHORT_BYTES, canMask, frameShort } from "./short-frames.js";
import { SocketTransport } from "../websocket/socket-transport.js";
import { MAX_FRAGMENTS, bypassReceiver, hasTinyFragments, placeOfNextBytes } from "./ws-receiver.js";

export interface WebSocketOptions {
  /** In Node: headers for the upgrade request. */
  headers?: Record<string, string>;
  /** In Node: options of `tls.connect`, such as `ca`, `cert` and `key`. */
  tls?: object;
  /** In Node: the `http.Agent` that makes the connection, such as one for a proxy. */
  agent?: object;
  /** In Node: deflates large messages, both ways, if the server has `compression` too. A page always offers to. */
  compression?: boolean;
}

/** Data that does not shrink can grow by up to a seventh when it is deflated, and must still fit the peer's limit. */
const MAX_DEFLATED_PIECE = (LARGE_PIECE * 7) / 8;
/** Version 0.2 deflates whole pieces, and they can grow by this much. */
const DEFLATE_MARGIN = 64 * KiB;

/** @internal For ws, on both ends. Larger messages are sent in pieces, so `maxPayload` need not follow the limits. */
export function socketOptions(compression: boolean | undefined): object {
  return {
    // Bun's ws is its own, and has no way to limit the size that a message inflates to.
    perMessageDeflate: compression === true && !("Bun" in globalThis) && deflateOptions,
    maxPayload: LARGE_PIECE + (compression ? DEFLATE_MARGIN : 0),
    maxFragments: MAX_FRAGMENTS,
    maxBufferedChunks: 16 * 1024,
    closeTimeout: 2000,
    // ws would queue an answer to every ping of a peer that never reads.
    autoPong: false,
  };
}

/** Bun and Deno have no TCP socket of Node's under their ws. */
function hasRawSockets(): boolean {
  return !("Bun" in globalThis || "Deno" in globalThis);
}

const PLAIN = { compress: false };

/**
 * Node joins all waiting writes into one, and keeps and counts all of that until its last byte has left. So the socket
 * is given about this much at a time, and `bufferedAmount` falls as the peer reads.
 */
const MAX_WRITE_BYTES = MiB;

/** Later writes are copied, or a peer that never reads could pin a slab of Node's buffer pool with each. */
const MAX_PINNING_WRITES = 64;

/** Sockets point at their transports, so that a server needs no listeners of its own for each. */
const OWNER = Symbol();

interface Owned {
  [OWNER]?: NodeSocketTransport;
}

interface RawSocket {
  on(event: "data", listener: () => void): unknown;
  write(bytes: Uint8Array): unknown;
  cork(): void;
  uncork(): void;
}

/** @internal A socket of ws. */
export class NodeSocketTransport extends SocketTransport {
  reportsProgress = false;
  /** Called with the size of each chunk that `watchBytes` sees. */
  meter: ((size: number) => void) | undefined;
  /** How many writes wait in the socket. Each takes far more memory than a small frame has bytes. */
  #queued = 0;
  /** The messages that the socket has yet to be given, and their memory. */
  #backlog: Queue<Uint8Array> | undefined;
  #backlogBytes = 0;
  #ponging = false;
  /** The latest ping that came while an earlier one's answer was still in the socket. */
  #unanswered: Uint8Array | undefined;
  #raw: RawSocket | undefined;
  #writesDirectly = false;
  #deflation: Deflation | undefined;
  readonly #isClient = this.address !== undefined;

  override get bufferedAmount(): number {
    const inSocket = this.socket.bufferedAmount + FRAME_WEIGHT * this.#queued + (this.#deflation?.savedBytes ?? 0);
    return inSocket + this.#backlogBytes;
  }

  get maxPieceSize(): number {
    return this.#deflation ? MAX_DEFLATED_PIECE : LARGE_PIECE;
  }

  /** A client copies each message to mask it, and Bun's ws copies too. */
  get keepsViews(): boolean {
    return !this.#isClient && this.#raw !== undefined;
  }

  /** It is never full unless a write is under way whose callback will call `#drain`. */
  get #isFull(): boolean {
    return this.#queued + (this.#deflation?.unsent ?? 0) > 0 && this.socket.bufferedAmount >= MAX_WRITE_BYTES;
  }

  /** Watches the TCP socket under this one, because ws reports a message only when it is whole. */
  watchBytes(raw: RawSocket): void {
    this.#raw = raw;
    this.#writesDirectly = !this.#isClient || canMask();
    (raw as Owned)[OWNER] = this;
    raw.on("data", NodeSocketTransport.#listeners.bytes);
    this.reportsProgress = true;
    bypassReceiver(this.socket, this);
  }

  deliver(bytes: Uint8Array): void {
    this.events.message(bytes);
  }

  /** Takes the compression over from ws, if the two ends have agreed on it. `maxBytes` limits what a message inflates to. */
  startDeflation(maxBytes: () => number): void {
    const fail = (error: Error): void => this.events.close(error);
    const owner = { maxBytes, fail, sent: () => this.#drain() };
    this.#deflation = Deflation.of(this.socket, this.#isClient ? "client" : "server", owner);
  }

  override send(bytes: Uint8Array): void {
    if (this.address) return super.send(bytes);
    const pins = this.#queued + (this.#backlog?.length ?? 0) >= MAX_PINNING_WRITES && bytes.length < SMALL_PIECE;
    const message = pins ? copyBytes(bytes) : bytes;
    if (!this.#backlog && !this.#isFull) return this.#write(message);
    (this.#backlog ??= new Queue()).push(message);
    this.#backlogBytes += FRAME_WEIGHT + message.length;
  }

  #write(bytes: Uint8Array): void {
    const { socket } = this;
    if (this.#deflation?.trySend(bytes)) return;
    if (socket.bufferedAmount > 0) {
      this.#queued++;
      socket.send(bytes, PLAIN, () => {
        this.#queued--;
        this.#drain();
      });
    } else if (bytes.length <= MAX_SHORT_BYTES && this.#writesDirectly && socket.readyState === socket.OPEN) {
      // ws has nothing buffered, and nothing that waits to be deflated, so this overtakes no other message.
      this.#raw!.write(frameShort(bytes, this.#isClient));
    } else socket.send(bytes, PLAIN);
  }

  /** Gives the socket messages from the backlog until it is full, or all of them. */
  #drain(all?: boolean): void {
    const backlog = this.#backlog;
    if (!backlog) return;
    this.together(() => {
      while (backlog.length > 0 && (all || !this.#isFull)) {
        const bytes = backlog.shift()!;
        this.#backlogBytes -= FRAME_WEIGHT + bytes.length;
        this.#write(bytes);
      }
    });
    if (backlog.length === 0) this.#backlog = undefined;
  }

  together(send: () => void): void {
    this.#raw?.cork();
    send();
    this.#raw?.uncork();
  }

  pause(): void {
    // Bun's sockets cannot pause.
    if (this.#raw) this.socket.pause();
    this.#deflation?.pause();
  }

  resume(): void {
    if (this.#raw) this.socket.resume();
    this.#deflation?.resume();
  }

  override close(): void {
    this.#drain(true);
    this.#deflation?.stop();
    super.close();
  }

  abort(): void {
    this.#backlog = undefined;
    this.#backlogBytes = 0;
    this.#deflation?.stop();
    this.socket.terminate();
  }

  protected override listen(): void {
    const { socket } = this;
    if (this.address && hasRawSockets()) {
      this.reportsProgress = true;
      // Listening any earlier would take bytes from the socket before ws does.
      socket.once("upgrade", ({ socket: raw }) => socket.once("open", () => this.watchBytes(raw)));
    }
    if (this.address) socket.once("open", () => this.startDeflation(() => LARGE_PIECE));
    (socket as Owned)[OWNER] = this;
    for (const event of ["message", "ping", "pong", "error", "close"]) {
      socket.on(event, NodeSocketTransport.#listeners[event] as () => void);
    }
  }

  /** The socket is `this` in each of these. */
  static readonly #listeners: Record<string, (...args: never[]) => void> = {
    bytes(this: Owned, chunk: Uint8Array) {
      const transport = this[OWNER]!;
      transport.meter?.(chunk.length);
      if (hasTinyFragments(transport.socket)) return transport.#refuseFragments();
      transport.events.progress(chunk.length);
    },
    message(this: Owned, data: unknown, isBinary: boolean) {
      this[OWNER]!.events.message(isBinary ? data : "");
    },
    ping(this: Owned, data: Uint8Array) {
      const transport = this[OWNER]!;
      transport.events.progress(0);
      transport.#pong(data);
    },
    pong(this: Owned) {
      this[OWNER]!.events.progress(0);
    },
    error(this: Owned, cause: SocketError) {
      this[OWNER]!.#ended(cause);
    },
    close(this: Owned) {
      this[OWNER]!.#ended();
    },
  };

  /** Sends one pong at a time, and then answers only the latest ping: RFC 6455, section 5.5.3. */
  #pong(data: Uint8Array): void {
    // It is copied, because the ping is a view of all that was read with it.
    this.#unanswered = this.#ponging ? copyBytes(data) : undefined;
    if (this.#ponging) return;
    this.#ponging = true;
    this.socket.pong(data, undefined, () => {
      this.#ponging = false;
      if (this.#unanswered) this.#pong(this.#unanswered);
    });
  }

  #refuseFragments(): void {
    this.events.close(new RMIProtocolError("The peer sent a message in too many fragments for its size"));
    this.abort();
  }

  #ended(cause?: SocketError): void {
    const detail = (cause?.code !== "EPROTO" && cause?.message) || cause?.code;
    if (this.address) this.events.close(this.unreachable(cause, detail, adviceFor(cause, this.address)));
    else this.events.close(cause?.code?.startsWith?.("WS_ERR") ? new RMIProtocolError(detail, { cause }) : cause);
  }
}

/** @internal */
export function openSocket(url: URL, { headers, tls, agent, compression }: WebSocketOptions): Transport {
  // A bundler may have taken the browser's side of ws, which is a stub, but not that of this package.
  if (!WebSocket.OPEN) return new SocketTransport(new globalThis.WebSocket(url.href) as never, url);
  const createConnection = hasRawSockets()
    ? readingDirectly(url.protocol === "wss:", () => placeOfNextBytes(socket))
    : undefined;
  const options = { agent, createConnection, ...tls, ...socketOptions(compression), headers };
  // A socket that is closed before it is opened reports an error, and has no listener yet.
  const socket: WebSocket = new WebSocket(url.href, options as WebSocket.ClientOptions).on("error", ignore);
  return new NodeSocketTransport(socket, url);
}
