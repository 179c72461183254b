import { onAbort } from "../base/abort.js";
import { RMIError, RMIResourceUnavailableError, expectOfPeer, handled, restate, type Outcome } from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { TABLES, UNREAD } from "../base/ledger.js";
import { limitError } from "../base/limits.js";
import { randomId } from "../base/platform.js";
import { extended } from "../base/records.js";
import { after, type Timer } from "../base/timers.js";
import { CANCEL, FAIL, RETURN, WITHDRAWN } from "../link/protocol.js";
import { plainMessage, type Message } from "../link/sender.js";
import type { Call, CallListener, CallOptions, CallResult, Handle, MethodKey, Scope } from "../objects/references.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { isBare } from "./bare.js";
import { FLAGS, ID, writeCall } from "./call-message.js";
import { rejectionOf } from "./caller-stack.js";
import { failureOf, notSent, timeLeftOf, timeoutError, timeoutOf } from "./failures.js";
import { NotYet, type SessionContext } from "./feature.js";
import { InboundMessage, closedScope } from "./inbound.js";
import { post } from "./outbound.js";
import { notThenable } from "./reply.js";
import { Reply } from "./served-call.js";
import { ignoreRejections } from "./unsent.js";

/** The memory of a call that waits for its reply. */
const CALL_BYTES = 400;
const NO_OPTIONS: CallOptions = {};

/** A call that has been queued and waits for its reply. It does not keep the arguments. */
class PendingCall {
  readonly method: MethodKey;
  readonly scope: Scope;
  /** Kept, so that the proxy is not collected while the call runs. */
  readonly self: object | undefined;
  readonly listeners: readonly CallListener[] | undefined;
  readonly promise: Promise<unknown>;
  resolve!: (value: unknown) => void;
  reject!: (error: unknown) => void;
  /** These two are for a call with a timeout or a signal. */
  timer: Timer | undefined;
  stopListening: (() => void) | undefined;
  /** Its reply, while that waits for something in it to arrive. */
  reply: InboundMessage | undefined;

  constructor(
    readonly id: number,
    /** Its place among all the messages of the link. */
    readonly order: number,
    call: Call,
  ) {
    this.method = call.method;
    this.scope = call.handle.scope;
    this.self = call.self;
    this.listeners = call.listeners;
    this.promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }
}

/** Both ends of the send chain, and the calls of one session that wait for their replies. */
export class Outgoing {
  readonly #session: SessionContext;
  #pending: IdTable<PendingCall> | undefined;
  lastId = 0;
  /** The place of the last one-way call among the messages of the link. */
  lastOneWay = 0;
  /** The same for the last one-way call that nothing would send again, should the session end before it has left. */
  #lastUnguardedOneWay = 0;

  constructor(session: SessionContext) {
    this.#session = session;
  }

  get size(): number {
    return this.#pending?.size ?? 0;
  }

  get hasUnsentOneWay(): boolean {
    return this.lastOneWay > this.#session.link.sender.written;
  }

  call(handle: Handle, self: Call["self"], method: MethodKey, args: unknown[], options = NO_OPTIONS): CallResult {
    // The key is made before any stage runs, so that it is the same on each attempt.
    if (options.idempotent) options = extended(options, { key: options.key ?? randomId() });
    // V8 copies a record quickly only if the copy adds no property, and several stages add listeners.
    const result = this.#session.owner.chains.send({ handle, self, method, args, options, listeners: undefined });
    if (!options.oneWay) return result;
    if (result) this.#reportFailure(result);
    return undefined;
  }

  transmit(call: Call): CallResult {
    const session = this.#session;
    const { oneWay, signal } = call.options;
    const timeLeft = timeLeftOf(call);
    let message: Message;
    try {
      if (timeLeft <= 0) throw timeoutError(timeoutOf(call));
      message = writeCall(session, call, timeLeft);
      // This comes second, because a getter among the arguments may make calls of its own, or close the connection.
      this.#checkCanSend(call.handle, oneWay);
      if (!oneWay) message.tokens[ID] = this.lastId + 1;
      // A call must not overtake the release before it, which may have freed a lock.
      session.imports.flushReleases();
      if (message instanceof ValueWriter) post(session, message, call.handle.scope);
      else session.link.send(message);
    } catch (error) {
      ignoreRejections(session, call.args);
      // oxlint-disable-next-line typescript/unbound-method -- it only names a frame
      return error instanceof NotYet ? error.defer(call) : notSent(call.method, error, this.call);
    }

    const id = oneWay ? 0 : ++this.lastId;
    const order = session.link.sender.queued;
    let isGuarded = false;
    if (call.listeners) for (const to of call.listeners) if (to.sent(id, call.handle.scope, message)) isGuarded = true;
    if (oneWay) {
      this.lastOneWay = order;
      if (!isGuarded) this.#lastUnguardedOneWay = order;
      return undefined;
    }
    const pending = new PendingCall(id, order, call);
    (this.#pending ??= new IdTable()).add(pending);
    session.account.charge(TABLES, CALL_BYTES);
    if (signal || timeLeft < Infinity) this.#watch(pending, message.tokens, call.options, timeLeft, timeoutOf(call));
    return pending.promise;
  }

  /** Takes a RETURN, THROW or FAIL. */
  receive(message: Token[], budget: Budget): void {
    const session = this.#session;
    const id = message[ID];
    const call = this.#pending?.get(id);
    if (!call || call.reply) {
      // The call was given up, so the references in its reply are released at once.
      expectOfPeer(isCount(id) && id <= this.lastId, "reply");
      return new InboundMessage(session, message, budget, closedScope(session)).discard();
    }
    if (!call.listeners && message.length === 4 && message[0] === RETURN && message[3] === 0 && isBare(message[2])) {
      return this.#resolve(call, message[2]);
    }
    const reply = new InboundMessage(session, message, budget, call.scope);
    if (reply.ready) this.#settle(call, reply);
    else this.#settleLater(call, reply);
  }

  /** Fails a call, unless it has ended. Reading its reply can end it, by ending the session or in a class's `read`. */
  fail(id: number, cause: unknown, outcome: Outcome): void {
    const call = this.#pending?.get(id);
    if (!call) return;
    const failure = failureOf(call.method, cause, outcome);
    let again: Promise<unknown> | undefined;
    for (const listener of call.listeners ?? []) again ??= listener.recover?.(failure);
    if (!again) return this.#reject(call, failure);
    again.then(call.resolve, (error: unknown) => call.resolve(rejectionOf(call.promise, error)));
    this.#forget(call);
  }

  failAll(error: RMIError): void {
    const session = this.#session;
    if (this.#lastUnguardedOneWay > session.link.sender.written) {
      session.report(restate(error, "One-way calls were not sent: ", "not-run"));
    }
    for (const call of this.#pending?.values() ?? []) this.fail(call.id, error, this.#outcomeOf(call));
  }

  #reportFailure(oneWayCall: Promise<unknown>): void {
    oneWayCall.catch((error: unknown) => this.#session.report(error));
  }

  #checkCanSend(handle: Handle, oneWay: boolean | undefined): void {
    const session = this.#session;
    const { unavailable } = handle;
    if (unavailable)
      throw new RMIResourceUnavailableError(`the proxy is dead, because ${unavailable}`, { cause: handle.cause });
    const refusal = session.refusal(handle.lasting, oneWay);
    if (refusal) throw refusal;
    const { maxPendingCalls } = session.sendLimits;
    if (!oneWay && this.size >= maxPendingCalls) throw limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    if (session.link.congested) throw session.link.congestion;
  }

  #watch(call: PendingCall, tokens: Token[], options: CallOptions, timeLeft: number, timeout: number): void {
    const { signal, since } = options;
    const missed = since ? "it was sent late, and its reply did not come" : undefined;
    const giveUp = (reason: unknown): void => {
      // An unsent message cannot be dropped, because its id and its references are counted. It is marked instead.
      if (this.#outcomeOf(call) === "not-run") tokens[FLAGS] = (tokens[FLAGS] as number) | WITHDRAWN;
      else this.#session.link.send(plainMessage([CANCEL, call.id]));
      call.reply?.discard();
      this.#reject(call, reason, !signal?.aborted);
    };
    if (signal) call.stopListening = onAbort(signal, giveUp);
    if (timeLeft === Infinity) return;
    call.timer = after(timeLeft, () =>
      giveUp(failureOf(call.method, timeoutError(timeout, missed), this.#outcomeOf(call))),
    );
  }

  #outcomeOf(call: PendingCall): Outcome {
    if (call.reply) return "ran";
    return call.order > this.#session.link.sender.written ? "not-run" : "unknown";
  }

  #settleLater(call: PendingCall, reply: InboundMessage): void {
    call.reply = reply;
    reply.hold(UNREAD);
    reply.whenReady(() => this.#pending!.get(call.id) && this.#settle(call, reply));
  }

  #settle(call: PendingCall, reply: InboundMessage): void {
    const type = reply.tokens[0];
    let value: unknown;
    try {
      value = reply.readOne(2);
      expectOfPeer(type !== FAIL || value instanceof RMIError, "failure");
      if (type === RETURN) notThenable(value);
    } catch (error) {
      reply.discard();
      return this.#reject(call, failureOf(call.method, error instanceof Reply ? error.value : error, "ran"));
    }
    if (call.listeners) for (const listener of call.listeners) listener.replied?.(reply);
    if (type === RETURN) return this.#resolve(call, value);
    if (type !== FAIL) return this.#reject(call, value);
    const { outcome } = value as RMIError;
    this.fail(call.id, value, outcome === "not-run" || outcome === "ran" ? outcome : "unknown");
  }

  #resolve(call: PendingCall, value: unknown): void {
    call.resolve(value);
    this.#forget(call);
  }

  /** `isFromCall` is false for the reason of a signal, which is the program's own and must not be changed. */
  #reject(call: PendingCall, error: unknown, isFromCall = true): void {
    if (!this.#pending!.get(call.id)) return;
    if (isFromCall) call.resolve(rejectionOf(call.promise, error, true));
    else {
      void handled(call.promise);
      call.reject(error);
    }
    this.#forget(call);
  }

  #forget(call: PendingCall): void {
    const session = this.#session;
    if (!this.#pending!.delete(call.id)) return;
    call.reply?.charge.release(UNREAD);
    session.account.charge(TABLES, -CALL_BYTES);
    if (call.timer) clearTimeout(call.timer);
    call.stopListening?.();
    if (call.listeners) for (const listener of call.listeners) listener.ended?.();
    session.checkIdle();
  }
}
