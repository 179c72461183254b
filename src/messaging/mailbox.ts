import { onAbort } from "../calls/abort.js";
import { serving } from "../calls/served-call.js";
import type { RMIConnection } from "../connection/connection.js";
import { RMIConfigurationError, RMIIOFailureError, RMIResourceUnavailableError, RMITimeoutError } from "../errors.js";
import { handled, quote } from "../errors.js";
import { limitError } from "../limits.js";
import { CALL_VARIABLE } from "../link/protocol.js";
import { Queue } from "../link/queue.js";
import { after } from "../link/timers.js";
import { DISPOSE } from "../objects/proxy.js";
import type { PreEncoded } from "../values/classes.js";
import { weigh } from "../values/tokens.js";
import { preEncode } from "./pre-encode.js";

export interface ReceiveOptions {
  /** Milliseconds until it rejects with an RMITimeoutError. With 0, it takes only what is there. */
  timeout?: number;
  signal?: AbortSignal;
}

interface Waiter {
  resolve(message: unknown): void;
  reject(error: unknown): void;
}

/** A mailbox is a context variable, so only its owner can make one. */
function variableFor(name: string): string {
  return `mailbox:${name}`;
}

/** Messages from the peer, in the order in which they were sent. */
export class Mailbox<T = unknown> {
  readonly name: string;
  readonly #connection: RMIConnection;
  readonly #messages = new Queue<{ message: unknown; weight: number }>();
  #weight = 0;
  readonly #waiters = new Set<Waiter>();
  /** What `receive` throws once the queue is empty. */
  #end: { reason: unknown } | undefined;
  #closed = false;
  readonly #stopWatching: (() => void)[] = [];

  /** @internal */
  constructor(connection: RMIConnection, name: string) {
    this.name = name;
    this.#connection = connection;
    if (connection.getLocalContextVariable(variableFor(name))) {
      throw new RMIConfigurationError(`The mailbox ${quote(name)} is already open`);
    }
    connection.putContextVariable(variableFor(name), {
      post: (message: unknown) => this.#post(message),
      exit: (reason: unknown) => this.#finish(reason),
    });
    const { session } = connection.endpoint;
    const watched = session.failure ? undefined : session;
    this.#stopWatching.push(
      connection.on("close", (error) =>
        this.#finish(error ?? new RMIResourceUnavailableError("The connection is closed")),
      ),
      // Messages may have been lost with the session, so its end cannot pass in silence.
      ...(["state", "error", "session"] as const).map((event) =>
        connection.on(event, () => {
          if (watched?.failure instanceof RMIIOFailureError) this.#finish(watched.failure);
        }),
      ),
    );
  }

  /** The messages that wait. */
  get size(): number {
    return this.#messages.length;
  }

  /** The next message. After `exit`, or once the session is lost, it throws when the queued ones are gone. */
  receive(options: ReceiveOptions = {}): Promise<T> {
    return handled(this.#take(options, (message) => message as T));
  }

  /** The next message, encoded for passing on. One that holds references is refused, and stays for `receive`. */
  receiveEncoded(options: ReceiveOptions = {}): Promise<PreEncoded<T>> {
    return handled(this.#take(options, (message) => preEncode(message as T, this.#connection.endpoint.options)));
  }

  /** Ends quietly when the mailbox is closed here, and throws as `receive` does otherwise. */
  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    try {
      for (;;) yield await this.receive();
    } catch (error) {
      if (!this.#closed) throw error;
    }
  }

  /** Drops the queued messages, and frees the name. */
  close(): void {
    this.#closed = true;
    while (this.#messages.shift());
    this.#finish(new RMIResourceUnavailableError(`The mailbox ${quote(this.name)} is closed`));
  }

  [DISPOSE](): void {
    this.close();
  }

  #take<Result>(
    { timeout = Infinity, signal }: ReceiveOptions,
    convert: (message: unknown) => Result,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const leave = (): void => {
        this.#waiters.delete(waiter);
        clearTimeout(timer);
        stopListening?.();
      };
      const waiter: Waiter = {
        resolve: (message) => (resolve(convert(message)), leave()),
        reject: (error) => (reject(error), leave()),
      };
      const expire = (): void => waiter.reject(new RMITimeoutError(`No message came within ${timeout} ms`));
      const timer = timeout < Infinity ? after(timeout, expire) : undefined;
      const stopListening = signal && onAbort(signal, (reason) => waiter.reject(reason));
      this.#waiters.add(waiter);
      this.#serve();
    });
  }

  #post(message: unknown): void {
    const weight = serving.call ? weigh(serving.call.arrival.tokens) : 0;
    const { maxBufferedBytes } = this.#connection.endpoint.options.limits;
    if (this.#weight > 0 && this.#weight + weight > maxBufferedBytes) {
      throw limitError("maxBufferedBytes", this.#weight + weight, maxBufferedBytes);
    }
    this.#weight += weight;
    this.#messages.push({ message, weight });
    this.#serve();
  }

  #serve(): void {
    for (const waiter of this.#waiters) {
      const next = this.#messages.at(0);
      if (!next && !this.#end) return;
      try {
        if (!next) throw this.#end!.reason;
        waiter.resolve(next.message);
        this.#weight -= this.#messages.shift()!.weight;
      } catch (error) {
        waiter.reject(error);
      }
    }
  }

  #finish(reason: unknown): void {
    if (!this.#end) this.#connection.putContextVariable(variableFor(this.name), null);
    this.#end ??= { reason };
    for (const stop of this.#stopWatching) stop();
    this.#serve();
  }
}

/** Opens a mailbox that the peer can `send` to. */
export function openMailbox<T = unknown>(connection: RMIConnection, name: string): Mailbox<T> {
  return new Mailbox(connection, name);
}

/** Posts to the peer's mailbox. It need not be awaited; it rejects if that mailbox is not open, or is full. */
export function send(connection: RMIConnection, name: string, message: unknown): Promise<void> {
  return connection.operate(CALL_VARIABLE, [variableFor(name), "post", message]) as Promise<void>;
}

/** Makes the peer's mailbox throw `reason`, after the messages sent before. */
export function exit(connection: RMIConnection, name: string, reason: unknown): Promise<void> {
  return connection.operate(CALL_VARIABLE, [variableFor(name), "exit", reason]) as Promise<void>;
}
