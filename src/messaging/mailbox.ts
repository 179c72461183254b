import { onAbort, throwIfAborted } from "../base/abort.js";
import {
  RMIConfigurationError,
  RMIResourceUnavailableError,
  RMITimeoutError,
  RMITransferError,
  handled,
  quote,
} from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { MAIL, type Charge } from "../base/ledger.js";
import { boundError, checkDuration } from "../base/limits.js";
import { DISPOSE, copyBytes } from "../base/platform.js";
import { Queue } from "../base/queue.js";
import { after, type Timer } from "../base/timers.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { serving, type ServedCall } from "../calls/served-call.js";
import type { RMIConnection } from "../connection/connection.js";
import { CALL_VARIABLE } from "../link/protocol.js";
import { PreEncoded } from "../values/classes.js";
import { PRE_ENCODED, SPECIAL, SPECIAL_COST, code } from "../values/tokens.js";
import { preEncode } from "./pre-encode.js";

export interface ReceiveOptions {
  /** Milliseconds until it rejects with an RMITimeoutError. With 0, it takes only what is there. */
  timeout?: number;
  signal?: AbortSignal;
}

interface Letter {
  readonly message: unknown;
  /** The sender's own encoding of it, if it used `preEncode`. */
  readonly encoded: PreEncoded | undefined;
  /** The memory that both took on arrival, and what pays for them. */
  readonly weight: number;
  readonly charge: Charge | undefined;
}

interface Waiter {
  resolve(letter: Letter): void;
  reject(error: unknown): void;
}

/** The memory of a letter, without its message. */
const LETTER_BYTES = 200;

/** A mailbox is a context variable, so only its owner can make one. */
function variableFor(name: string): string {
  return `mailbox:${name}`;
}

/**
 * The bytes of a call's message, if all of that is pre-encoded. Reading them has checked and measured them, so they
 * cannot break the limits of a further peer unnoticed, which would cost this side that session.
 */
function encodingIn({ method, message }: ServedCall): PreEncoded | undefined {
  const [count, name, action, marker, bytes] = message.tokens.slice(5, 10);
  const isWhole = method === CALL_VARIABLE && count === 3 && typeof name === "string" && action === "post";
  if (!isWhole || marker !== code(SPECIAL, PRE_ENCODED) || message.tokens.length !== 11) return undefined;
  return new PreEncoded(copyBytes(bytes as Uint8Array), message.items - SPECIAL_COST[PRE_ENCODED], message.depth);
}

/** Fails the call as the library does, not as a method that throws, and gives its references back. */
function refuse(call: ServedCall | undefined, error: Error): never {
  call?.message.discard();
  if (call) call.failure = error;
  throw error;
}

/** Messages from the peer, in the order in which they were sent. */
export class Mailbox<T = unknown> {
  readonly name: string;
  readonly #connection: RMIConnection;
  readonly #letters = new Queue<Letter>();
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
    this.#stopWatching.push(
      connection.on("close", (error) =>
        this.#finish(error ?? new RMIResourceUnavailableError("The connection is closed")),
      ),
      // Messages may have been lost with a session, so its end cannot pass in silence.
      connection.endpoint.on("lost", (failure: unknown) => this.#finish(failure)),
    );
  }

  /** Also keeps Vue from wrapping it, which would hide its private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  /** The messages that wait. */
  get size(): number {
    return this.#letters.length;
  }

  /** The next message. After `exit`, or once the session is lost, it throws when the queued ones are gone. */
  receive(options: ReceiveOptions = {}): Promise<T> {
    return handled(this.#take(options, ({ message }) => message as T));
  }

  /**
   * The next message, encoded for passing on; as the sender's own bytes if that used `preEncode`. One that holds
   * references is refused, and stays for `receive`.
   */
  receiveEncoded(options: ReceiveOptions = {}): Promise<PreEncoded<T>> {
    const settings = this.#connection.endpoint.options;
    return handled(this.#take(options, ({ message, encoded }) => preEncode((encoded ?? message) as T, settings)));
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
    while (this.#letters.length > 0) this.#shift();
    this.#finish(new RMIResourceUnavailableError(`The mailbox ${quote(this.name)} is closed`));
  }

  [DISPOSE](): void {
    this.close();
  }

  #take<Result>(options: ReceiveOptions, convert: (letter: Letter) => Result): Promise<Result> {
    const { timeout = Infinity, signal } = options;
    warnOfUnknownOptions(options, { timeout: 0, signal: 0 } satisfies OptionNames<ReceiveOptions>);
    return new Promise((resolve, reject) => {
      checkDuration("timeout", timeout);
      throwIfAborted(signal);
      const leave = (): void => {
        this.#waiters.delete(waiter);
        clearTimeout(timer);
        stopListening?.();
      };
      const waiter: Waiter = {
        resolve: (letter) => (resolve(convert(letter)), leave()),
        reject: (error) => (reject(error), leave()),
      };
      let timer: Timer | undefined;
      let stopListening: (() => void) | undefined;
      this.#waiters.add(waiter);
      this.#serve();
      if (!this.#waiters.has(waiter)) return;

      const expire = (): void =>
        waiter.reject(
          new RMITimeoutError(`No message came to ${quote(this.name)} within the timeout of ${timeout} ms`),
        );
      if (timeout === 0) return expire();
      if (timeout < Infinity) timer = after(timeout, expire);
      stopListening = signal && onAbort(signal, (reason) => waiter.reject(reason));
    });
  }

  #post(message: unknown): void {
    const { call } = serving;
    const { options, features } = this.#connection.endpoint;
    const { limits } = options;
    const isIntercepted = features.some(({ name }) => name === "incoming interceptors");
    // An interceptor may have changed the message.
    const encoded = call && !isIntercepted ? encodingIn(call) : undefined;
    const charge = call?.message.charge;
    charge?.add(LETTER_BYTES + (encoded?.bytes.length ?? 0));
    const weight = charge?.bytes ?? 0;
    // `receive` would wait for it, past its time-out and for as long as the peer likes.
    if (isThenable(message)) {
      refuse(call, new RMITransferError("a message cannot be a promise, or have a `then` method. Put it in an object"));
    }
    // Any message fits an empty mailbox.
    if (this.#weight > 0 && this.#weight + weight > limits.maxBufferedBytes) {
      const what = `the mailbox ${quote(this.name)} is full: limits.maxBufferedBytes`;
      refuse(call, boundError(what, this.#weight + weight, limits.maxBufferedBytes));
    }
    this.#weight += weight;
    charge?.holdFor(MAIL);
    this.#letters.push({ message, encoded, weight, charge });
    this.#serve();
  }

  #serve(): void {
    for (const waiter of this.#waiters) {
      const next = this.#letters.at(0);
      if (!next && !this.#end) return;
      try {
        if (!next) throw this.#end!.reason;
        waiter.resolve(next);
        this.#shift();
      } catch (error) {
        waiter.reject(error);
      }
    }
  }

  #shift(): void {
    const { weight, charge } = this.#letters.shift()!;
    this.#weight -= weight;
    charge?.release(MAIL);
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
