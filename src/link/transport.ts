import type { RMIError } from "../base/errors.js";

/** The events that a transport reports to its connection. */
export interface TransportEvents {
  /** One whole message, which the transport does not touch again. Anything but bytes is a protocol error. */
  message(data: unknown): void;
  /** Some bytes have arrived: that many, or 0 for a signal of the transport's own. Only for a transport with `reportsProgress`. */
  progress(bytes?: number): void;
  /** The transport has ended, or could not be opened. */
  close(error?: Error): void;
}

/** Carries binary messages, whole and in order, until it closes. It is used once, and raises no event from within `send`. */
export interface Transport {
  /** Starts the events. `send` may follow at once. */
  open(events: TransportEvents): void;
  /** The transport may keep the bytes, unless it `acceptsViews`. */
  send(bytes: Uint8Array): void;
  /** @internal Sends bytes that the link will not send again, if it can do so without a copy. Returns whether it did. */
  move?(bytes: Uint8Array): boolean;
  /** Delivers what was sent, if it can, and ends. */
  close(): void;
  /** Ends at once. Default: `close`. */
  abort?(): void;
  /** @internal Pause and resume reading. A transport that has these always reports its close. */
  pause?(): void;
  /** @internal */
  resume?(): void;
  /** @internal In workerd, the request that it belongs to. `refusal` returns an error within any other request. */
  readonly home?: { refusal(): RMIError | undefined } | undefined;
  /** Runs a function that sends several messages, which may then leave in one write. */
  together?(send: () => void): void;
  /** The memory taken by what was given to `send` and is still in this process. */
  readonly bufferedAmount?: number;
  /** Whether it calls `progress`. If not, the peer sends large messages in small pieces, to show that it is alive. */
  readonly reportsProgress?: boolean;
  /** Spares `send` a copy. It then gets views of a shared buffer, which it must not change, transfer or pass on. */
  readonly acceptsViews?: boolean;
  /** @internal Whether bytes that wait in it are the views that it was given, so that they take no further memory. */
  readonly keepsViews?: boolean;
  /** @internal The largest message that `send` takes, if the peer could ask for larger ones. */
  readonly maxPieceSize?: number;
}
