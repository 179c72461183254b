// The client's end of one HTTP batch: a session that gathers calls, and takes the server's answer in place of a socket.
import {
  RMIIOFailureError,
  RMIResourceUnavailableError,
  expectOfPeer,
  ignore,
  type RMIError,
} from "../../base/errors.js";
import { composeChains } from "../../calls/chains.js";
import { introduce } from "../../connection/endpoint.js";
import type { Settings } from "../../connection/settings.js";
import { readHandshake, sendHello, welcomeLimits, type Greeting } from "../../link/handshake.js";
import { Link } from "../../link/link.js";
import { FAIL, RETURN, THROW } from "../../link/protocol.js";
import { LARGE_PIECE, Wire, toPeerFault, type Ending } from "../../link/wire.js";
import { ExportTable } from "../../objects/exports.js";
import { handleOf } from "../../objects/references.js";
import { Session, type SessionOwner } from "../../session/session.js";
import type { Budget, Token } from "../../values/tokens.js";
import { BatchBody, needsSocket, type BatchGreeting } from "./batch-format.js";

const ENDED = "references end with their HTTP batch. Make dependent calls in the same tick, before any await";

/** The server could never call back. */
class NoExports extends ExportTable {
  override plan(_plan: unknown, object: object): never {
    if (handleOf(object)) throw new RMIResourceUnavailableError(`cannot send a proxy from elsewhere: ${ENDED}`);
    throw needsSocket("a callback or an object by reference");
  }
}

function ownerWith(options: Settings): SessionOwner<Link> {
  return {
    options,
    connection: {},
    features: options.features,
    chains: composeChains(options.features),
    finished: true,
    report: ignore,
  };
}

/** @internal */
export class BatchSession extends Session<Link> {
  override readonly exports: ExportTable = new NoExports(this);
  /** Takes no more calls. */
  sealed = false;
  /** Told when the answer is no longer wanted. */
  onAbandoned: (() => void) | undefined;
  readonly #settings: Settings;
  readonly #answer = new BatchBody();
  #wire: Wire | undefined;
  #replies = 0;

  /** There is no greeting to wait for. Every server of batches knows all that the first of them knew. */
  constructor(settings: Settings) {
    super(
      ownerWith(settings),
      { ...introduce(settings, undefined), maps: true, deadlines: false },
      {
        resumeWindow: 0,
        createLink: (handler, linkSettings) => new Link(handler, linkSettings),
      },
    );
    this.#settings = settings;
  }

  override get over(): boolean {
    return this.sealed;
  }

  override refusal(): RMIError | undefined {
    return this.sealed ? new RMIResourceUnavailableError(ENDED) : undefined;
  }

  /** The body of the request. From here on its calls may have run. */
  toRequest(credentials: unknown, greeted: (greeting: Greeting) => void): Uint8Array<ArrayBuffer> {
    let body: BatchBody | undefined = new BatchBody();
    const transport = {
      acceptsViews: true,
      open: ignore,
      close: ignore,
      send: (bytes: Uint8Array) => body?.writeMessage(bytes),
    };
    const wire: Wire = new Wire(transport, welcomeLimits, {
      frame: (frame, budget) => {
        const { isHello, greeting } = readHandshake(wire, frame, budget);
        expectOfPeer(!isHello, "handshake");
        greeted(greeting);
        this.peerReady = greeting.preparing !== true;
        wire.listener = this.link;
        wire.limits = this.limits;
      },
      // A goodbye in place of the welcome says that nothing has run. Bytes that this side cannot read say nothing.
      ended: (ending) => this.fail(errorOf(ending), "peerReason" in ending),
    });
    const { listener } = wire;
    // The server takes the default limits for granted, and a batch has no name and no root.
    const flags = Object.entries(introduce(this.#settings, undefined)).filter(([, value]) => value === true);
    const hello: BatchGreeting = { ...Object.fromEntries(flags), credentials, calls: this.outgoing.size };
    sendHello(wire, hello);
    this.link.attach(wire, 0);
    this.link.sender.flush(wire, 0);
    Object.assign((this.#wire = wire), { listener, limits: welcomeLimits });
    const bytes = body.read();
    body = undefined;
    return bytes;
  }

  /** Takes the next bytes of the answer. */
  hear(chunk: Uint8Array): void {
    const answer = this.#answer;
    answer.write(chunk);
    for (let message; !this.failure && (message = answer.readMessage());) this.#wire!.message(message);
    try {
      expectOfPeer((answer.nextLength ?? 0) <= LARGE_PIECE, "batch");
    } catch (cause) {
      this.fail(toPeerFault(cause));
    }
  }

  /** Fails the calls that have no reply. */
  fail(error: RMIError, noneRan = false): void {
    if (noneRan) this.link.sender.written = 0;
    this.outgoing.failAll(error);
    this.link.end({ retry: false });
  }

  override receive(message: Token[], budget: Budget): boolean {
    const [type] = message;
    if (type === RETURN || type === THROW || type === FAIL) this.#replies++;
    return super.receive(message, budget);
  }

  /** A call that is given up sends word, which can no longer leave. Dropping the request says it for all of them. */
  override beforeFlush(): boolean {
    const { size, lastId, lastOneWay } = this.outgoing;
    if (size === 0 && this.#replies < lastId && lastOneWay === 0) this.onAbandoned?.();
    return super.beforeFlush();
  }

  override ended(ending: Ending): void {
    this.sealed = true;
    if (this.outgoing.size > 0) this.outgoing.failAll(errorOf(ending));
    for (const handle of this.imports.handles()) handle.dead ??= ENDED;
    super.ended(ending);
  }
}

function errorOf({ error, peerReason }: Ending): RMIError {
  if (error) return error;
  const closed = new RMIIOFailureError("the server ended the batch");
  return Object.assign(closed, peerReason && { reason: peerReason });
}
