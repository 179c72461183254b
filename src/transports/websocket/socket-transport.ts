import type WebSocket from "ws";
import type { Transport, TransportEvents } from "../../link/transport.js";

/** @internal */
export const CHECK_THE_SERVER = "Check that the farcall server is running, and that the address and its path are right";

/** @internal A WebSocket, through the interface that browsers have. */
export class SocketTransport implements Transport {
  readonly acceptsViews = true;
  protected readonly socket: WebSocket;
  /** For error messages, until the socket has opened. */
  protected address: string | undefined;
  protected events!: TransportEvents;
  #early: Uint8Array[] | undefined;

  /** With `url`, the socket is still connecting. */
  constructor(socket: WebSocket, url?: URL) {
    this.socket = socket;
    // The query and the user name may hold secrets, so they stay out of messages.
    this.address = url?.href.replace(/\/\/[^/?]*@/, "//").replace(/\?.*/, "");
  }

  get bufferedAmount(): number {
    return this.socket.bufferedAmount;
  }

  open(events: TransportEvents): void {
    this.events = events;
    if (this.address) {
      this.socket.onopen = () => {
        this.address = undefined;
        for (const bytes of this.#early ?? []) this.send(bytes);
        this.#early = undefined;
      };
    }
    this.listen();
  }

  send(bytes: Uint8Array): void {
    if (this.address) (this.#early ??= []).push(bytes);
    else this.socket.send(bytes);
  }

  close(): void {
    this.socket.close(1000);
  }

  protected listen(): void {
    const { socket, events } = this;
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) =>
      events.message(typeof data === "string" ? data : new Uint8Array(data as ArrayBuffer));
    // A socket that the page's policy blocks gets an error and no close.
    socket.onerror = socket.onclose = () => events.close(this.address ? this.unreachable() : undefined);
  }

  protected unreachable(
    cause?: Error,
    detail?: string,
    advice = `${CHECK_THE_SERVER} and allowed by the page's Content-Security-Policy (connect-src)`,
  ): Error {
    return new Error(`Cannot connect to ${this.address}${detail ? ` (${detail})` : ""}. ${advice}`, { cause });
  }
}
