// The server's end of one HTTP batch. Its HELLO is admitted like a socket's. Only then is the rest of the body read, and
// only when all of that is here does a call run.
import { currentContext } from "../../base/async-context.js";
import {
  RMILimitError,
  RMIProtocolError,
  RMITimeoutError,
  expectOfPeer,
  handled,
  type RMIError,
} from "../../base/errors.js";
import { SOCKET } from "../../base/ledger.js";
import { KiB, defaultLimits, handshakeLimits, limitError } from "../../base/limits.js";
import { after, soon, type Timer } from "../../base/timers.js";
import type { Feature } from "../../calls/feature.js";
import { replacing } from "../../connection/features.js";
import { liveValuesFeature } from "../../features/streams/index.js";
import { ACK } from "../../link/protocol.js";
import type { Link } from "../../link/link.js";
import { toPeerFault, type Ending, type Wire } from "../../link/wire.js";
import { BatchBody, needsSocket, withoutLiveValues, type BatchGreeting } from "../../transports/http/batch-format.js";
import { BatchAnswer, CHUNK_BYTES, type AnswerListener, type AnswerStream } from "./batch-answer.js";
import type { Client, ServerSettings } from "../sessions/client.js";
import type { Door, Stage } from "../admission/door.js";
import type { Tenant } from "../capacity/inbound-throttle.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";

/** Milliseconds for which results wait for the others, so that a quick batch is answered in one piece. */
const GATHERING = 20;
/** Between looks at a session that has yet to deliver some messages. Usually a reply prompts one sooner. */
const RECHECK = 100;
const MAX_HELLO_BYTES = handshakeLimits.maxMessageBytes + KiB;
const NO_BYTES = new Uint8Array(0);

/** Why a body of that size is refused, if it is. All its calls together may be as large as one message. */
export function checkBodySize(size: number, maxMessageBytes: number): RMIError | undefined {
  return size > maxMessageBytes + MAX_HELLO_BYTES ? limitError("maxMessageBytes", size, maxMessageBytes) : undefined;
}

export interface BodySource {
  /** What the request says of its size; NaN if nothing. */
  readonly length: number;
  /** The next chunk, and nothing at the end. Rejects if the client has gone. */
  read(): Promise<Uint8Array | undefined>;
}

interface BatchServer {
  /** The `connectionTimeout`. */
  readonly timeout: number;
  readonly isClosing: boolean;
}

export interface Outcome {
  readonly status: number;
  readonly body: Uint8Array<ArrayBuffer> | AnswerStream;
}

function statusOfRefusal(cause: unknown, { error, retry, reason }: Ending, stage: Stage): number {
  if (!error) return stage === "checks" ? 200 : 403;
  if (cause instanceof RMILimitError && cause.message.includes("PerAddress")) return 429;
  if (stage === "hello" && cause instanceof RMITimeoutError) return 408;
  if (cause === undefined || (cause as { retry?: unknown } | null)?.retry === true) return 503;
  if (stage === "setup") return reason || !retry ? 403 : 500;
  // Only a client of another protocol version may try again without having been told to.
  if (retry) return 400;
  return stage === "login" ? 401 : 403;
}

const noCallbacks: Feature = {
  name: "no callbacks",
  rank: -25,
  send: () => handled(Promise.reject(needsSocket("a call to the client"))),
};

export class Batch implements Door, AnswerListener {
  readonly answer: BatchAnswer;
  readonly outcome: Promise<Outcome>;
  readonly #source: BodySource;
  readonly #server: BatchServer;
  readonly #body = new BatchBody();
  #respond: ((outcome: Outcome) => void) | undefined;
  #wire!: Wire;
  #tenant!: Tenant;
  #client: Client | undefined;
  /** From its HELLO on. */
  #statedCalls: number | undefined;
  #receivedBytes = 0;
  #chargedBytes = 0;
  /** Whether the body is being handed to the session, and whether all of it has been. */
  #progress: "reading" | "feeding" | "fed" = "reading";
  /** The status, should it end before any call has run. */
  #refusal: number | undefined;
  /** The deadline of the body, then the end of the gathering. */
  #timer: Timer | undefined;
  #recheck: Timer | undefined;

  /** A framework keeps the request's cookies and headers there. */
  readonly asyncContext = currentContext();

  constructor(
    source: BodySource,
    server: BatchServer,
    readonly home: WorkerRequest | undefined,
  ) {
    this.#source = source;
    this.#server = server;
    this.answer = new BatchAnswer(this, server.timeout);
    this.outcome = new Promise((resolve) => (this.#respond = resolve));
  }

  /** `wire` is the one that `answer` was accepted on. */
  start(wire: Wire): void {
    this.#wire = wire;
    this.#read(async () => {
      const body = this.#body;
      let hello: Uint8Array | undefined;
      while (!wire.closed && !(hello = body.readMessage())) {
        const length = body.nextLength ?? 0;
        if (length > MAX_HELLO_BYTES) throw limitError("maxMessageBytes", length, handshakeLimits.maxMessageBytes);
        expectOfPeer(await this.#readChunk(), "batch: it ends early");
      }
      if (hello) await new Promise<void>((resolve) => this.#tenant.turn.take(() => resolve(wire.message(hello))));
      expectOfPeer(wire.missingBytes === 0, "handshake");
    });
  }

  // As the door.

  readonly logsInOnce = true;

  narrow(greeting: BatchGreeting): BatchGreeting {
    this.#statedCalls = typeof greeting.calls === "number" ? greeting.calls : 0;
    const limits = greeting.limits ?? defaultLimits;
    return { ...greeting, limits, session: undefined, root: undefined, resumeWindow: 0, logins: false };
  }

  /** The client has sent all that it will, so limits and features would tell it nothing. */
  trim({ root, preparing }: BatchGreeting): BatchGreeting {
    return preparing ? { root, preparing } : { root };
  }

  adjust(settings: ServerSettings): ServerSettings {
    const features = replacing(settings.features, withoutLiveValues(liveValuesFeature));
    return { ...settings, features: [...features, noCallbacks] };
  }

  opened(tenant: Tenant): void {
    this.#tenant = tenant;
  }

  refused(cause: unknown, ending: Ending, stage: Stage): void {
    this.#refusal ??= statusOfRefusal(cause, ending, stage);
  }

  admitted(client: Client): void {
    if (this.answer.state !== "open") return;
    const { endpoint, account } = (this.#client = client);
    const { maxMessageBytes, maxPendingCalls } = endpoint.options.limits;
    const { timeout } = this.#server;
    endpoint.session.link.idle = () => soon(() => this.#endIfDone());
    endpoint.on("close", (error?: RMIError) => this.#closed(error));
    this.#timer = after(timeout, () => {
      this.#refuse(408, new RMITimeoutError(`the body took longer than connectionTimeout (${timeout} ms)`));
    });
    this.#read(async () => {
      const calls = this.#statedCalls!;
      if (calls > maxPendingCalls) throw limitError("maxPendingCalls", calls, maxPendingCalls);
      do {
        const tooLarge = checkBodySize(Math.max(this.#receivedBytes, this.#source.length || 0), maxMessageBytes);
        if (tooLarge) throw tooLarge;
        const noRoom = account.refusal(0);
        if (noRoom) return this.#refuse(503, noRoom);
      } while (await this.#readChunk());
      if (this.#wire.closed) return;
      expectOfPeer(this.#body.isWhole, "batch: it ends within a message");
      const { closing, link } = endpoint.session;
      // A socket's calls may have crossed the close. These are known not to have started.
      if (closing) return link.end(closing.ending);
      clearTimeout(this.#timer);
      this.#timer = after(GATHERING, () => this.#stream());
      this.#progress = "feeding";
      client.turn.take(() => this.#feed());
    });
  }

  // For the answer.

  changed(): void {
    const { answer } = this;
    this.#endIfDone();
    if (answer.state === "open") return answer.bufferedAmount > CHUNK_BYTES ? this.#stream() : undefined;

    clearTimeout(this.#timer);
    clearTimeout(this.#recheck);
    this.#body.clear();
    this.#charge();
    if (!this.#respond) return;
    const status =
      this.#progress !== "reading" && this.#client!.endpoint.session.incoming.lastId > 0
        ? 200
        : (this.#refusal ?? this.#plainStatus);
    if (answer.state === "aborted") this.#settle({ status: status === 200 ? 400 : status, body: NO_BYTES });
    else if (status === 200 && answer.bufferedAmount > CHUNK_BYTES) this.#stream();
    else this.#settle({ status, body: answer.takeWhole(status !== 200) });
  }

  /** Stands for the acknowledgement that a client on a socket would send. */
  taken(all: boolean): void {
    const { link } = this.#client!.endpoint.session;
    if (link.connected)
      (link as Link).frame([0, all ? link.sender.sequence : 0, [ACK, true]], { items: 0 }, 0, NO_BYTES);
  }

  /** For an end that nothing here has explained: all was served, it was closed, or it had no HELLO. */
  get #plainStatus(): number {
    if (this.#progress !== "reading") return 200;
    if (this.#server.isClosing) return 503;
    return this.#statedCalls === undefined ? 400 : 403;
  }

  #read(run: () => Promise<void>): void {
    run().catch((cause: unknown) => this.#refuse(cause instanceof RMILimitError ? 413 : 400, toPeerFault(cause)));
  }

  /** Returns false at the end of the body, and if the batch is over. */
  async #readChunk(): Promise<boolean> {
    const chunk = await this.#source.read().catch(() => this.answer.cancel());
    if (!chunk || this.answer.state !== "open") return false;
    this.#receivedBytes += chunk.length;
    this.#body.write(chunk);
    this.#charge();
    this.#wire.progress();
    return true;
  }

  #charge(): void {
    const { capacity } = this.#body;
    this.#tenant.account.charge(SOCKET, capacity - this.#chargedBytes);
    this.#chargedBytes = capacity;
  }

  #refuse(status: number, error: RMIError): void {
    if (this.answer.state !== "open") return;
    this.#refusal ??= status;
    if (this.#client) this.#client.evict(error);
    else this.#wire.fail(error);
  }

  #feed(): void {
    const { turn } = this.#tenant;
    const wire = this.#wire;
    const body = this.#body;
    while (!wire.closed && body.size > 0) {
      wire.message(body.readMessage());
      if (!turn.isOpen && body.size > 0) return turn.readLater(() => this.#feed());
    }
    this.#charge();
    if (wire.missingBytes > 0) return this.#refuse(400, new RMIProtocolError("The batch ends within a parcel"));
    this.#progress = "fed";
    this.#endIfDone();
  }

  #endIfDone(): void {
    if (this.#progress !== "fed" || this.answer.state !== "open") return;
    const { link, incoming } = this.#client!.endpoint.session;
    clearTimeout(this.#recheck);
    if (incoming.active > 0 && link.receiver.backlog === 0) return;
    if (link.receiver.backlog === 0) link.end({ retry: false });
    else this.#recheck = after(RECHECK, () => this.#endIfDone());
  }

  #closed(error: RMIError | undefined): void {
    if (error instanceof RMILimitError) this.#refusal ??= this.#progress === "reading" ? 503 : 413;
    else if (error) this.#refusal ??= 400;
  }

  #stream(): void {
    if (this.#progress === "reading") return;
    clearTimeout(this.#timer);
    this.#settle({ status: 200, body: this.answer });
  }

  #settle(outcome: Outcome): void {
    this.#respond?.(outcome);
    this.#respond = undefined;
  }
}
