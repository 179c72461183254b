// The client's end of a one-shot session: a link that gathers the calls of one tick, and then sends them by HTTP.
import {
  RMIResourceUnavailableError,
  RMITransferError,
  handled,
  type Outcome,
  type RMIError,
} from "../../base/errors.js";
import { soon } from "../../base/timers.js";
import { FLAGS, ID } from "../../calls/call-message.js";
import { DeferredCall } from "../../calls/deferred-call.js";
import { timeoutOf } from "../../calls/failures.js";
import type { Greeting } from "../../link/handshake.js";
import { CALL, CANCEL, WITHDRAWN } from "../../link/protocol.js";
import type { Message } from "../../link/sender.js";
import type { SessionLink } from "../../link/session-link.js";
import { toPeerFault, type Ending } from "../../link/wire.js";
import type { Call, CallListener, CallResult, Send } from "../../objects/references.js";
import { Session, type SessionOwner } from "../../session/session.js";
import type { Budget, Token } from "../../values/tokens.js";
import { dependenciesOf, type BatchedCall } from "./batch-calls.js";
import { BATCH_FLAGS } from "./batch-format.js";
import type { HttpBatchOptions, RequestOwner } from "./batch-request.js";
import { Caller, currentCaller } from "./callers.js";
import { dispatch } from "./dispatch.js";

export const ENDED = "references end with their HTTP batch. Make dependent calls in the same tick, before any await";
const OTHER_LOGIN = "it depends on a call that has other credentials or headers. Await that call's result first";

/** A batch leaves after this many microtasks without a new call. A timer would be slower, and stall in a hidden tab. */
const QUIET_MICROTASKS = 32;
/** There is no WELCOME to wait for, so the client assumes only what every server of batches has always understood. */
const ASSUMED_PEER: Greeting = { ...BATCH_FLAGS, maps: true };

/** What all the batches of one root share. */
export interface BatchClient extends Pick<RequestOwner, "options" | "url" | "welcomed"> {
  readonly owner: SessionOwner<BatchLink>;
  /** The batch that takes new calls, if one has started. */
  gathering?: BatchLink | undefined;
}

export class BatchLink implements SessionLink, RequestOwner {
  readonly session: Session<BatchLink>;
  readonly options: HttpBatchOptions;
  readonly sender = { queued: 0, written: 0 };
  readonly counts = { classes: 0, objects: 0 };
  mayCancel = false;
  // Nothing is sent until all the calls are there, so no call ever waits for the link.
  readonly connected = true;
  readonly congested = false;
  readonly buffered = 0;
  readonly unsent = 0;
  declare readonly congestion: never;
  readonly #client: BatchClient;
  readonly #calls: BatchedCall[] = [];
  /** The calls that expect a reply, each at its id less one. */
  readonly #byId: BatchedCall[] = [];
  readonly #callers: Caller[] = [];
  /** Whether the options could depend on the async context. Even a constant may be a getter. */
  readonly #readsContext: boolean;
  #quietMicrotasks = 0;

  constructor(client: BatchClient) {
    const options = (this.options = client.options);
    this.#client = client;
    this.#readsContext = "auth" in options || "headers" in options || "fetch" in options;
    // Each batch has an owner of its own, so that a proxy from another batch does not pass for one of this session.
    this.session = new Session({ ...client.owner }, ASSUMED_PEER, { resumeWindow: 0, createLink: () => this });
    soon(this.#gather);
  }

  /** The batch's stage of the send chain. */
  sendStage(call: Call, next: Send): CallResult {
    if (call.options.signal || timeoutOf(call) < Infinity) this.mayCancel = true;
    const isOnRoot = typeof call.handle.id === "string";
    if (!this.#readsContext || !isOnRoot || this.#calls.length === 0) return next(call);
    return next({ ...call, listeners: [...(call.listeners ?? []), this.#resender(call)] });
  }

  // For the session.

  refusal(): RMIError | undefined {
    return this.#client.gathering === this ? undefined : new RMIResourceUnavailableError(ENDED);
  }

  /** Releases are left out, because the server frees everything when the request ends. */
  send(message: Message): void {
    const { tokens } = message;
    if (tokens[0] === CALL) this.#add(message);
    else if (tokens[0] === CANCEL) {
      // Another request of this batch has left. If this call's has not, the mark keeps it from running.
      const call = this.#byId[(tokens[ID] as number) - 1];
      (call.message.tokens[FLAGS] as number) |= WITHDRAWN;
      call.onCancel?.();
    }
  }

  hasSpareCapacity(): boolean {
    return true;
  }

  sendLater(): void {}
  scheduleFlush(): void {}
  resumeDelivery(): void {}

  fail(cause: unknown): void {
    const error = toPeerFault(cause);
    this.session.outgoing.failAll(error);
    this.end({ error, retry: false });
  }

  end(ending: Ending): void {
    const { session } = this;
    if (session.failure) return;
    for (const handle of session.imports.handles()) handle.dead ??= ENDED;
    session.ended(ending);
  }

  // For the requests.

  url(): URL {
    return this.#client.url();
  }

  sending(): void {
    this.sender.written = this.sender.queued;
  }

  welcomed(greeting: Greeting): void {
    this.#client.welcomed(greeting);
  }

  receive(message: Token[], budget: Budget): void {
    if (!this.session.failure) this.session.receive(message, budget);
  }

  failCalls(calls: Iterable<BatchedCall>, error: RMIError, outcome: Outcome): void {
    for (const { id } of calls) this.session.outgoing.fail(id, error, outcome);
  }

  separate(call: BatchedCall): void {
    call.resent = call.resend && handled(call.caller.run(call.resend));
    this.failCalls([call], new RMITransferError(OTHER_LOGIN), "not-run");
  }

  #add(message: Message): void {
    const callers = this.#callers;
    const call: BatchedCall = {
      id: message.tokens[ID] as number,
      index: this.sender.queued++,
      message,
      caller: this.#readsContext ? currentCaller(callers) : (callers[0] ??= new Caller()),
      dependencies: dependenciesOf(message.tokens).map((id) => this.#byId[id - 1]),
    };
    this.#calls.push(call);
    if (call.id) this.#byId.push(call);
    this.#quietMicrotasks = 0;
  }

  /**
   * An argument may be the pending result of a call that turns out to have another login. The call is then made again
   * in a later batch, where it waits for that result like any call whose argument is still on its way.
   */
  #resender(call: Call): CallListener {
    let batched: BatchedCall;
    return {
      sent: (_id, _scope, message) => {
        batched = this.#calls.at(-1)!;
        if (!batched.dependencies.some(({ caller, resend }) => resend ?? caller !== batched.caller)) return;
        const deferred = new DeferredCall(call).captureFrom(message);
        batched.resend = async () => this.session.owner.chains.resend(deferred.copy());
      },
      recover: () => batched.resent,
    };
  }

  readonly #gather = (): void => {
    if (this.#quietMicrotasks++ < QUIET_MICROTASKS) return soon(this.#gather);
    const end = (): void => this.end({ retry: false });
    this.#client.gathering = undefined;
    if (this.#calls.length === 0) end();
    else dispatch(this, this.#calls, this.#callers).then(end, (cause: unknown) => this.fail(cause));
  };
}
