import { ignore } from "../base/errors.js";
import type { Transport, TransportEvents } from "../link/transport.js";
import { memoryTransportPair } from "../transports/ports/memory.js";

/** A transport that can be made deaf. */
class End implements Transport {
  readonly #transport: Transport;
  #events: TransportEvents | undefined;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  open(events: TransportEvents): void {
    this.#events = events;
    this.#transport.open({ message: (data) => this.#events?.message(data), progress: ignore, close: () => this.cut() });
  }

  send(bytes: Uint8Array): void {
    this.#transport.send(bytes);
  }

  close(): void {
    this.#transport.close();
  }

  cut(): void {
    const events = this.#events;
    this.#events = undefined;
    this.close();
    events?.close();
  }
}

/** @internal The client's end of what stands for a socket. Cutting it loses what is on the way, and tells both ends at once. */
export class Line implements Transport {
  readonly server: End;
  readonly #client: End;
  readonly #opened: (line: Line) => void;

  /** `opened` runs when the client opens it, so that there is never a line to cut whose client cannot hear of that. */
  constructor(opened: (line: Line) => void) {
    [this.#client, this.server] = memoryTransportPair().map((transport) => new End(transport));
    this.#opened = opened;
  }

  open(events: TransportEvents): void {
    this.#client.open(events);
    this.#opened(this);
  }

  send(bytes: Uint8Array): void {
    this.#client.send(bytes);
  }

  close(): void {
    this.#client.close();
  }

  cut(): void {
    this.#client.cut();
    this.server.cut();
  }
}
