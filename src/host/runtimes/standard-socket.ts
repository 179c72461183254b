import { ignore, guarded } from "../../base/errors.js";
import { isA } from "../../base/kinds.js";
import { soon } from "../../base/timers.js";
import type { Transport, TransportEvents } from "../../link/transport.js";
import type { WorkerRequest } from "./worker-request.js";

/** A server's end of a WebSocket, with the interface that browsers have. */
export interface StandardWebSocket {
  binaryType?: string;
  readonly readyState: number;
  readonly bufferedAmount?: number;
  send(data: never): void;
  close(code?: number): void;
  addEventListener(type: never, listener: never): void;
}

interface Socket extends StandardWebSocket {
  send(data: Uint8Array): void;
  addEventListener(type: string, listener: (event: { data?: unknown }) => void): void;
  /** In workerd, and in ws. */
  accept?(): void;
  terminate?(): void;
}

const CONNECTING = 0;
const OPEN = 1;

/** @internal */
export class StandardSocketTransport implements Transport {
  readonly acceptsViews = true;
  readonly #socket: Socket;
  #events!: TransportEvents;
  /** The actions that wait until the socket has opened. */
  #early: (() => void)[] | undefined;

  constructor(
    socket: StandardWebSocket,
    readonly home: WorkerRequest | undefined,
  ) {
    this.#socket = socket as Socket;
  }

  get bufferedAmount(): number | undefined {
    return this.home?.isCurrent === false ? undefined : this.#socket.bufferedAmount;
  }

  open(events: TransportEvents): void {
    const socket = this.#socket;
    const ended = (): void => {
      events.close();
      this.home?.ending();
    };
    this.#events = events;
    socket.binaryType = "arraybuffer";
    socket.addEventListener("message", ({ data }) => {
      events.message(isA(data, "ArrayBuffer") ? new Uint8Array(data as ArrayBuffer) : data);
    });
    socket.addEventListener("error", ended);
    socket.addEventListener("close", ended);
    // It throws if the program has accepted the socket already.
    guarded(() => socket.accept?.(), ignore);
    if (socket.readyState > OPEN) soon(ended);
    if (socket.readyState !== CONNECTING) return;
    const early: (() => void)[] = (this.#early = []);
    socket.addEventListener("open", () => {
      this.#early = undefined;
      for (const use of early) use();
    });
  }

  send(bytes: Uint8Array): void {
    this.#use(() => this.#socket.send(bytes));
  }

  close(): void {
    this.#use(() => this.#socket.close(1000));
  }

  abort(): void {
    if (this.#socket.terminate) this.#socket.terminate();
    else this.close();
  }

  #use(action: () => void): void {
    const attempt = (): void => guarded(action, (error) => soon(() => this.#events.close(error as Error)));
    if (this.#early) this.#early.push(attempt);
    else if (this.home) this.home.run(attempt);
    else attempt();
  }
}
