// The server's end of one HTTP batch.
import { RMILimitError, RMIProtocolError, expectOfPeer, type RMIError } from "../../base/errors.js";
import { KiB, defaultLimits, handshakeLimits, limitError } from "../../base/limits.js";
import { after, every, type Timer } from "../../base/timers.js";
import { replacing } from "../../connection/features.js";
import { liveValuesFeature } from "../../features/streams/index.js";
import { PING } from "../../link/protocol.js";
import {
  BATCH_TYPE,
  STATED_SIZES,
  encodeBody,
  isBatchType,
  withoutStreams,
  type BatchGreeting,
} from "../../transports/http/batch-format.js";
import type { Acceptor } from "../admission/acceptor.js";
import type { Client, ServerSettings } from "../sessions/client.js";
import { BatchResponse, type BatchResponseListener } from "./batch-response.js";
import { Exchange, adjuster } from "./exchange.js";
import { CHUNK_BYTES, headersFor, type HttpRequest, type HttpResponse } from "./messages.js";

/** Results wait this many milliseconds for each other, so that a quick batch is answered in one piece. */
const GATHER_TIME = 20;
/** The longest silence in a response, in milliseconds. Proxies and Bun close a connection that looks idle. */
const KEEP_ALIVE = 5000;
const MAX_HELLO_BYTES = handshakeLimits.maxMessageBytes + KiB;
const SPLIT_ADVICE = "Send less in one batch, or give httpBatch the option `split: true`";

const adjustSettings = adjuster((features) => replacing(features, withoutStreams(liveValuesFeature)));

function framed(status: number, body: HttpResponse["body"]): HttpResponse {
  return { status, headers: headersFor(status, BATCH_TYPE, "farcall"), body };
}

function text(status: number, body: string, headers?: object): HttpResponse {
  return { status, headers: { "content-type": "text/plain; charset=utf-8", ...headers }, body: `${body}\n` };
}

/** @internal A refusal for a request that has no session. */
export function refuseBatch(status: number, error: RMIError): HttpResponse {
  return framed(
    status,
    encodeBody((wire) => wire.sayGoodbye({ error, retry: false })),
  );
}

/** @internal */
export function serveBatch<Request>(
  acceptor: Acceptor<Request>,
  request: HttpRequest<Request>,
): Promise<HttpResponse> | HttpResponse {
  if (request.method !== "POST") {
    return text(405, "This is a farcall server. Reach it with connect() or httpBatch().", { allow: "POST, OPTIONS" });
  }
  if (
    !isBatchType(request.header("content-type")) ||
    (request.header("content-encoding") ?? "identity") !== "identity"
  ) {
    return text(
      415,
      `A batch has the type ${BATCH_TYPE}, and no content encoding. Send it with httpBatch(). ` +
        "For plain JSON, the server needs `httpJson: true`, and the path must end with the method's name.",
    );
  }
  return new Batch(acceptor, request).start();
}

class Batch<Request> extends Exchange<Request> implements BatchResponseListener {
  readonly hasSentCalls = true;
  protected extraBytes = MAX_HELLO_BYTES;
  readonly #output = new BatchResponse(this);
  #hello: BatchGreeting | undefined;
  #helloBytes = 0;
  /** Whether the session has been given any of the body after the HELLO. */
  #isServing = false;
  /** First for the end of `GATHER_TIME`, and then for the keep-alive messages. */
  #timer: Timer | undefined;

  start(): Promise<HttpResponse> {
    this.accept(this.#output);
    this.refuseIfFails(() => this.#readHello());
    return this.response;
  }

  // The admission hooks.

  narrow(greeting: BatchGreeting): BatchGreeting {
    greeting.limits ??= defaultLimits;
    greeting.session = greeting.root = greeting.resumeWindow = greeting.logins = undefined;
    // A client that splits must learn of a call that is too large before the calls ahead of it have run.
    if (greeting.items !== undefined) this.extraBytes = this.#helloBytes;
    return (this.#hello = greeting);
  }

  adjust(settings: ServerSettings): ServerSettings {
    return adjustSettings(settings);
  }

  // For the response.

  /** While calls run, the client has as long to read each chunk as a socket may be silent. */
  get readTimeout(): number {
    return this.wire.closed || !this.client ? this.acceptor.timeout : this.client.endpoint.options.heartbeat.timeout;
  }

  changed(): void {
    const output = this.#output;
    const isLarge = output.bufferedAmount > CHUNK_BYTES;
    if (output.state === "open") return isLarge ? this.#stream() : undefined;
    clearTimeout(this.#timer);
    this.releaseBody();
    if (this.hasResponded) return;
    const status = this.#mayHaveRun ? 200 : (this.refusalStatus ?? this.#statusWithoutCalls());
    if (output.state === "aborted") this.respond(framed(status === 200 ? 400 : status, ""));
    else if (status === 200 && isLarge) this.respond(framed(200, output));
    else this.respond(framed(status, output.takeAll(status !== 200)));
  }

  drained(): void {
    this.link.drained();
  }

  // For the base class.

  protected override checkLimits({ endpoint }: Client): void {
    for (const [field, name] of STATED_SIZES) {
      const size = this.#hello![field];
      const limit = endpoint.options.limits[name];
      if (typeof size === "number" && size > limit) throw limitError(name, size, limit);
    }
  }

  protected serve(client: Client): void {
    expectOfPeer(this.body.isWhole, "batch: it ends within a message");
    this.#isServing = true;
    client.timeSlice.take(() => this.#feed(client));
  }

  protected cancel(): void {
    this.#output.cancel();
  }

  protected override refuse(status: number, error: RMIError): void {
    super.refuse(status, status === 413 ? new RMILimitError(`${error.message}. ${SPLIT_ADVICE}`) : error);
  }

  /** A one-way call leaves no trace in the session, so any frame that has been delivered counts. */
  get #mayHaveRun(): boolean {
    return this.#isServing && this.link.receiver.sequence > 0;
  }

  async #readHello(): Promise<void> {
    const { body, wire } = this;
    let hello: Uint8Array | undefined;
    while (!wire.closed && !(hello = body.readMessage())) {
      const length = body.nextLength ?? 0;
      if (length > MAX_HELLO_BYTES) throw limitError("maxMessageBytes", length, handshakeLimits.maxMessageBytes);
      if (await this.readChunk()) continue;
      throw new RMIProtocolError(body.size === 0 ? "The batch has no body" : "The batch ends early");
    }
    this.#helloBytes = hello?.length ?? 0;
    if (hello) await this.inTimeSlice(() => wire.message(hello));
    expectOfPeer(wire.missingBytes === 0, "handshake");
  }

  /** Passes the body's messages to the session, in as many time slices as that takes. */
  #feed(client: Client): void {
    const { body, wire } = this;
    const { timeSlice, endpoint } = client;
    while (!wire.closed && body.size > 0) {
      wire.message(body.readMessage());
      // Until a call may have run, the status must still be able to say that the body is malformed.
      if (this.#mayHaveRun) this.#timer ??= after(GATHER_TIME, () => this.#stream());
      if (!timeSlice.isOpen && body.size > 0) return timeSlice.readLater(() => this.#feed(client));
    }
    this.releaseBody();
    if (wire.missingBytes > 0) this.refuse(400, new RMIProtocolError("The batch ends within a large frame"));
    else this.link.endWhen(() => endpoint.session.incoming.active === 0);
  }

  /** For a session that has ended with no call admitted, and with no refusal. */
  #statusWithoutCalls(): number {
    const error = this.client?.endpoint.error;
    if (this.#isServing) return error instanceof RMILimitError ? 413 : error ? 400 : 200;
    return this.#hello || this.acceptor.isClosing ? this.statusOfEnd(error) : 400;
  }

  /** Starts the response while calls are still running. */
  #stream(): void {
    if (!this.#isServing || this.hasResponded || this.wire.closed) return;
    const { interval } = this.client!.endpoint.options.heartbeat;
    clearTimeout(this.#timer);
    if (interval < Infinity) {
      this.#timer = every(Math.min(interval, KEEP_ALIVE), () => {
        if (this.#output.bufferedAmount === 0) this.link.sendControl([PING]);
      });
    }
    this.respond(framed(200, this.#output));
  }
}
