// One POST of an HTTP batch, and its response.
import {
  RMIError,
  RMIIOFailureError,
  RMIProtocolError,
  expectOfPeer,
  ignore,
  messageOf,
  type Outcome,
} from "../../base/errors.js";
import { Account } from "../../base/ledger.js";
import { defaultLimits, floors } from "../../base/limits.js";
import { extended } from "../../base/records.js";
import { FLAGS, ID } from "../../calls/call-message.js";
import { readHandshake, sendHello, welcomeLimits, type Greeting } from "../../link/handshake.js";
import { DESCRIBE, EXPORTED, FAIL, RETURN, THROW, WITHDRAWN } from "../../link/protocol.js";
import { Sender, type Message } from "../../link/sender.js";
import { LARGE_PIECE, Wire, toPeerFault, type Ending, type WireListener } from "../../link/wire.js";
import { isCount, type Budget, type Frame, type Token } from "../../values/tokens.js";
import { CHANGED_BODY, adviceFor, adviceForFailure } from "./advice.js";
import { forEachReference, renumber, type BatchedCall } from "./batch-calls.js";
import { BATCH_FLAGS, BATCH_TYPE, BatchBody, encodeBody, isBatchType, type BatchGreeting } from "./batch-format.js";
import type { Login, LoginOptions } from "./callers.js";

export interface HttpBatchOptions extends LoginOptions {
  /** Default: the global `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
  /** Milliseconds that a call may take. Default: no limit. */
  timeout?: number;
  /**
   * Sends a batch that the server refused as too large again, in parts and in order. Calls that depend on each other
   * stay in one part. Default: false.
   */
  split?: boolean;
}

/** The client's session, as each of its requests sees it. */
export interface RequestOwner {
  readonly options: HttpBatchOptions;
  /** Whether a call has a time-out or a signal. If none has, the request needs no signal either, which is cheaper. */
  readonly mayCancel: boolean;
  /** How many classes and objects the responses have named so far. */
  readonly counts: { classes: number; objects: number };
  /** Throws if the address is not valid. */
  url(): URL;
  /** From now on, calls may have run. */
  sending(): void;
  welcomed(greeting: Greeting): void;
  receive(message: Token[], budget: Budget): void;
  failCalls(calls: Iterable<BatchedCall>, error: RMIError, outcome: Outcome): void;
  /** Takes a call out of the batch, because it may not share a request with a call that it depends on. */
  separate(call: BatchedCall): void;
}

/** The failures of `fetch` in Node and Bun that happen before any byte is sent. */
const NEVER_SENT = /^(ECONNREFUSED|ConnectionRefused|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/;
/** A redirect would take the credentials in the body to wherever it points. */
const NO_REDIRECT: RequestInit = { redirect: "manual" };
/**
 * Node's `fetch` clones each request unless it has these options, which takes a sixth of a batch's time. A browser would
 * then not say why it failed, and workerd does not accept them.
 */
const NODE_NO_REDIRECT: RequestInit = { redirect: "error", window: null };
const isNode = /* @__PURE__ */ (() => {
  const { process } = globalThis as { process?: { versions?: { undici?: string } } };
  return Boolean(process?.versions?.undici) && !("WebSocketPair" in globalThis);
})();
const firstFetch = /* @__PURE__ */ (() => globalThis.fetch)();
/** The server applies `maxItems` to a whole frame. With the lowest limit, only a frame of one call can exceed it. */
const splitLimits = { ...defaultLimits, maxItems: floors.maxItems };
const noTransport = { open: ignore, close: ignore, send: ignore };

function usesNodeFetch(options: HttpBatchOptions): boolean {
  return isNode && !options.fetch;
}

/** Whether a request should wait for Node's pending I/O. A test that has replaced `fetch` expects it to be called at once. */
export function waitsForIo(options: HttpBatchOptions): boolean {
  return usesNodeFetch(options) && globalThis.fetch === firstFetch;
}

function isWithdrawn({ message }: BatchedCall): boolean {
  return ((message.tokens[FLAGS] as number) & WITHDRAWN) !== 0;
}

export class BatchRequest implements WireListener {
  readonly #owner: RequestOwner;
  readonly #calls: readonly BatchedCall[];
  /** The calls that expect a reply, in the order of their ids on the server; and those that still wait for it. */
  readonly #byId: readonly BatchedCall[];
  readonly #waiting: Set<BatchedCall>;
  /** Every server counts its classes and objects from 1. These are their numbers in the client's session. */
  readonly #classes = [0];
  readonly #objects = [0];
  readonly #wire: Wire = new Wire(noTransport, welcomeLimits, this);
  #controller: AbortController | undefined;
  #isWelcomed = false;
  #hasCancelled = false;
  #status = 0;
  #tooLarge: RMIError | undefined;

  constructor(owner: RequestOwner, calls: readonly BatchedCall[]) {
    this.#owner = owner;
    this.#calls = calls;
    this.#byId = calls.filter(({ id }) => id > 0);
    this.#waiting = new Set(this.#byId.filter((call) => !isWithdrawn(call)));
  }

  /** Resolves when the calls have ended. If the server refuses them as too large, it returns that error instead. */
  async post({ credentials, headers }: Login): Promise<RMIError | undefined> {
    if (this.#calls.every(isWithdrawn)) return undefined;
    const owner = this.#owner;
    let where: string | undefined;
    try {
      const url = owner.url();
      const init: RequestInit = {
        method: "POST",
        headers: this.#headersWith(headers),
        body: this.#encode(credentials),
        ...(usesNodeFetch(owner.options) ? NODE_NO_REDIRECT : NO_REDIRECT),
        signal: this.#signal(),
      };
      const { fetch = globalThis.fetch } = owner.options;
      // The query may hold secrets, so it stays out of error messages.
      where = url.origin + url.pathname;
      owner.sending();
      await this.#read(await fetch(url.href, init), where);
    } catch (cause) {
      // Node wraps the real reason in an error that says only "fetch failed".
      const reason = (Object(cause) as Error).cause ?? cause;
      const { code = messageOf(reason) } = Object(reason) as { code?: string };
      const text = `the request to ${where} failed (${code})${adviceForFailure(code, this.#status)}`;
      const error = where ? new RMIIOFailureError(text, { cause }) : toPeerFault(cause);
      this.#fail(error, !where || NEVER_SENT.test(code) ? "not-run" : "unknown");
    }
    for (const call of this.#byId) call.onCancel = undefined;
    return this.#tooLarge;
  }

  // For the wire.

  frame(frame: Frame, budget: Budget): void {
    if (!this.#isWelcomed) {
      const { isHello, greeting } = readHandshake(this.#wire, frame, budget);
      expectOfPeer(!isHello, "handshake");
      this.#isWelcomed = true;
      this.#wire.limits = defaultLimits;
      return this.#owner.welcomed(greeting);
    }
    // A control message only keeps the connection alive.
    if (frame[0] === 0) return;
    for (let index = 2; index < frame.length; index++) {
      const message = frame[index];
      expectOfPeer(Array.isArray(message), "frame");
      this.#receive(message, budget);
    }
  }

  ended(ending: Ending): void {
    if (this.#isWelcomed && this.#waiting.size === 0) return;
    const { peerReason } = ending;
    const error =
      ending.error ??
      Object.assign(new RMIIOFailureError("the server ended the batch"), peerReason && { reason: peerReason });
    // A GOODBYE in place of the WELCOME says that nothing has run. Bytes that cannot be read say nothing.
    const isRefusal = !this.#isWelcomed && "peerReason" in ending;
    if (isRefusal && this.#status === 400 && error instanceof RMIProtocolError) error.message += CHANGED_BODY;
    if (isRefusal && this.#status === 413) this.#tooLarge = error;
    else this.#fail(error, isRefusal ? "not-run" : "unknown");
  }

  #headersWith(fields: Record<string, string>): HeadersInit {
    const headers = extended(fields, { "content-type": BATCH_TYPE });
    // The program's own `fetch` may change them with `init.headers.set`. The global one is faster with an object.
    return this.#owner.options.fetch ? new Headers(headers) : headers;
  }

  #signal(): AbortSignal | undefined {
    if (!this.#owner.mayCancel && !this.#owner.options.fetch) return undefined;
    for (const call of this.#waiting) {
      call.onCancel = () => {
        this.#hasCancelled = true;
        this.#settled(call);
      };
    }
    return (this.#controller = new AbortController()).signal;
  }

  #encode(credentials: unknown): Uint8Array<ArrayBuffer> {
    const { options } = this.#owner;
    const hello: BatchGreeting = extended(BATCH_FLAGS, { credentials, calls: this.#waiting.size });
    if (options.split) {
      for (const { message } of this.#calls) {
        hello.items = Math.max(hello.items ?? 0, message.items);
        hello.depth = Math.max(hello.depth ?? 0, (message as Message & { deepest?: number }).deepest ?? 0);
      }
    }
    return encodeBody((wire) => {
      const sender = new Sender(options.split ? splitLimits : defaultLimits, false, new Account());
      sendHello(wire, hello);
      for (const message of renumber(this.#calls)) sender.queue(message);
      sender.flush(wire, 0);
    });
  }

  async #read(response: Response, where: string): Promise<void> {
    this.#status = response.status;
    if (!isBatchType(response.headers.get("content-type"))) {
      // A proxy may answer with any status, even after it has passed the request on.
      const text = `${where} answered with status ${response.status}, but not as farcall. ${adviceFor(response)}`;
      this.#fail(new RMIIOFailureError(text), "unknown");
      return response.body?.cancel();
    }
    const body = new BatchBody();
    const reader = response.body?.getReader();
    // React Native's responses have no stream.
    if (!reader) this.#take(body, new Uint8Array(await response.arrayBuffer()));
    // The body is read to its end, or the HTTP connection could not be used again.
    for (let chunk; reader && (chunk = (await reader.read()).value);) {
      if (this.#wire.closed) return reader.cancel();
      this.#take(body, chunk);
    }
    if (this.#wire.closed) return;
    this.#fail(
      new RMIIOFailureError("the response ended early. A proxy may have cut it off, or changed it"),
      "unknown",
    );
  }

  #take(body: BatchBody, chunk: Uint8Array): void {
    const wire = this.#wire;
    body.write(chunk);
    for (let message; !wire.closed && (message = body.readMessage());) wire.message(message);
    try {
      expectOfPeer((body.nextLength ?? 0) <= LARGE_PIECE, "batch. A proxy may have changed the response");
    } catch (cause) {
      wire.fail(toPeerFault(cause));
    }
  }

  /** Other messages are about setting up, closing and freeing references, and mean nothing to a request that has left. */
  #receive(message: Token[], budget: Budget): void {
    const [type, id] = message;
    if (type === DESCRIBE) {
      this.#classes.push(++this.#owner.counts.classes);
      return this.#owner.receive(message, budget);
    }
    if (type !== RETURN && type !== THROW && type !== FAIL) return;
    const call = isCount(id) && this.#byId[id - 1];
    expectOfPeer(call, "reply");
    message[ID] = call.id;
    forEachReference(message, (kind, position) => kind === EXPORTED && this.#renumberObject(message, position));
    this.#owner.receive(message, budget);
    this.#settled(call);
  }

  #renumberObject(tokens: Token[], position: number): void {
    const objects = this.#objects;
    const id = tokens[position];
    const classNumber = tokens[position + 1];
    expectOfPeer(isCount(id) && id <= objects.length && isCount(classNumber), "reference");
    tokens[position] = objects[id] ??= ++this.#owner.counts.objects;
    tokens[position + 1] = this.#classes[classNumber];
  }

  /** A cancellation can no longer be sent. Once no call wants its reply, aborting the request cancels them all. */
  #settled(call: BatchedCall): void {
    this.#waiting.delete(call);
    const hasOneWayCalls = this.#byId.length < this.#calls.length;
    if (this.#waiting.size === 0 && this.#hasCancelled && !hasOneWayCalls) this.#controller!.abort();
  }

  #fail(error: RMIError, outcome: Outcome): void {
    this.#owner.failCalls(this.#waiting, error, outcome);
    this.#waiting.clear();
  }
}
