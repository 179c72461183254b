import { onAbort, unlessAborted } from "../base/abort.js";
import {
  RMIError,
  RMIResourceUnavailableError,
  RMITimeoutError,
  asFailure,
  expectOfPeer,
  handled,
  missingFeature,
  quote,
  restate,
  type Outcome,
} from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { TABLES, UNREAD } from "../base/ledger.js";
import { limitError } from "../base/limits.js";
import { randomId } from "../base/platform.js";
import { after, type Timer } from "../base/timers.js";
import { CALL, CANCEL, FAIL, FORGET, KEEP, RETURN, WITHDRAWN, WITH_KEY, WITH_METADATA } from "../link/protocol.js";
import { plainMessage, type Message } from "../link/sender.js";
import type { Call, CallOptions, Handle, MethodKey, Scope } from "../objects/references.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { bareCall, isBare } from "./bare.js";
import { forCaller, rejectionOf } from "./caller-stack.js";
import type { Attempt, CallContext } from "./context.js";
import { InboundMessage, closedScope } from "./inbound.js";
import { intercept, nameOf } from "./interceptors.js";
import { post } from "./outbound.js";
import { EarlierError, NotYet } from "./pending.js";
import { notThenable } from "./reply.js";
import type { CallSettled, Pipe } from "./seams.js";
import { dropUnsent } from "./unsent.js";

// Positions in a CALL.
const FLAGS = 4;
const FIRST_VALUE = 6;
/** The memory of a call that awaits its reply. */
const CALL_BYTES = 400;

class PendingCall {
  readonly promise: Promise<unknown>;
  resolve!: (value: unknown) => void;
  reject!: (error: unknown) => void;
  /** For a call that can be given up, or that is part of a pipeline. */
  timer: Timer | undefined;
  stopListening: (() => void) | undefined;
  pipe: Pipe | undefined;
  attempt: Attempt | undefined;
  /** For the observer. */
  settled: CallSettled | undefined;
  /** Its reply, while that waits for a blob. */
  reply: InboundMessage | undefined;

  constructor(
    readonly id: number,
    readonly method: MethodKey,
    readonly scope: Scope,
    /** Its place among all the messages of the link. */
    readonly order: number,
    /** Kept, so that the proxy is not collected while the call runs. */
    readonly self: object,
  ) {
    this.promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }
}

export function failureOf(method: MethodKey, cause: unknown, outcome: Outcome): RMIError {
  return asFailure(restate(cause, `Call to ${quote(nameOf(method))} failed: `, outcome));
}

/** For a call that has waited, while its proxy may have bound to a new session. */
const sendAnew: Call = (handle, ...call) => handle.scope.host.outgoing.send(handle, ...call);

/** The one way out for a call. */
export class Outgoing {
  readonly #context: CallContext;
  #pending: IdTable<PendingCall> | undefined;
  lastId = 0;
  /** The place of the last one-way call among the messages of the link. */
  lastOneWay = 0;
  /** That of the last one that is lost if it has not left when the session ends. */
  #lastUnheldOneWay = 0;

  constructor(context: CallContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#pending?.size ?? 0;
  }

  get hasUnsentOneWay(): boolean {
    return this.lastOneWay > this.#context.link.sender.written;
  }

  call(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    const { owner } = this.#context;
    if (options?.idempotent) {
      owner.holdCalls();
      options = { ...options, key: options.key ?? randomId() };
    }
    const settled = owner.observer?.callStarted(false, nameOf(method), args, options?.oneWay ?? false);
    const result = owner.options.outgoingInterceptors
      ? this.#intercept(handle, self, method, args, options)
      : this.send(handle, self, method, args, options);
    if (settled) this.#observe(result, settled);
    if (!options?.oneWay) return result;
    if (result) this.#reportFailure(result);
    return undefined;
  }

  /** Takes a RETURN, THROW or FAIL. */
  receive(message: Token[], budget: Budget): void {
    const context = this.#context;
    const id = message[1];
    const call = this.#pending?.get(id);
    if (!call || call.reply) {
      // The call was given up, so the references in its reply go straight back.
      expectOfPeer(isCount(id) && id <= this.lastId, "reply");
      return new InboundMessage(context, message, budget, closedScope(context)).discard();
    }
    if (message.length === 4 && message[0] === RETURN && message[3] === 0 && isBare(message[2])) {
      return this.#resolve(call, message[2]);
    }
    const reply = new InboundMessage(context, message, budget, call.scope);
    if (reply.ready) this.#settle(call, reply);
    else this.#settleLater(call, reply);
  }

  failAll(error: RMIError): void {
    const context = this.#context;
    if (this.#lastUnheldOneWay > context.link.sender.written) {
      context.report(restate(error, "One-way calls were not sent: ", "not-run"));
    }
    for (const call of this.#pending?.values() ?? []) this.#fail(call, error, this.#outcomeOf(call));
  }

  #intercept(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options: CallOptions | undefined,
  ): Promise<unknown> {
    const { owner } = this.#context;
    const result = intercept(
      owner.options.outgoingInterceptors!,
      {
        connection: owner.connection,
        target: (options?.pipe as Pipe | undefined)?.path ? undefined : self,
        method: nameOf(method),
        oneWay: options?.oneWay ?? false,
        signal: options?.signal,
        args,
        metadata: { ...options?.metadata },
      },
      (call) => {
        const metadata = Object.keys(call.metadata).length > 0 ? call.metadata : undefined;
        return sendAnew(handle, self, method, call.args, { ...options, metadata });
      },
    );
    // An interceptor may be waiting for something else when the signal fires.
    return options?.oneWay ? result : forCaller(unlessAborted(result, options?.signal));
  }

  #reportFailure(oneWayCall: Promise<unknown>): void {
    oneWayCall.catch((error: unknown) => this.#context.report(error));
  }

  #observe(result: Promise<unknown> | undefined, settled: CallSettled): void {
    const call = this.#pending?.get(this.lastId);
    if (!result) settled(false, undefined);
    else if (call?.promise === result) call.settled = settled;
    else result.then(settled.bind(undefined, false), settled.bind(undefined, true));
  }

  send(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    const { holder } = this.#context.owner;
    return holder
      ? holder.send(handle, self, method, args, options)
      : this.transmit(handle, self, method, args, options);
  }

  /** Sends it in this session, or fails it. */
  transmit(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
    attempt?: Attempt,
  ): Promise<unknown> | undefined {
    const context = this.#context;
    const pipe = options?.pipe as Pipe | undefined;
    if (options?.signal?.aborted) return handled(Promise.reject(options.signal.reason));
    const diverted = pipe?.divert(args, options!);
    if (diverted) return diverted;

    const oneWay = options?.oneWay;
    const keep = pipe?.wantsResultKept && !oneWay && context.peerPipelines;
    const metadata = options?.metadata;
    const key = context.peerKeeps && options?.key;
    const flags = (keep ? KEEP : 0) | (metadata ? WITH_METADATA : 0) | (key ? WITH_KEY : 0);
    let message: Message | undefined;
    let writer: ValueWriter | undefined;
    try {
      if (pipe && !context.owner.options.features.pipelining) throw missingFeature("pipelining");
      if (options?.idempotent && context.owner.lacksHeldCalls) throw missingFeature("heldCalls");
      if (!pipe && !attempt && !flags) message = bareCall(handle.id, method, args);
      if (!message) {
        message = writer = new ValueWriter([CALL, 0, handle.id, method, flags, args.length], context);
        if (pipe?.path) writer.write(pipe.path, "the path");
        if (key) writer.write(key, "the key");
        if (metadata) writer.write(metadata, "metadata");
        for (let index = 0; index < args.length; index++) writer.write(args[index], "arguments", index);
      }
      // Only now, because a getter among the arguments may have made calls of its own, or closed the connection.
      this.#checkCanSend(handle, oneWay);
      if (!oneWay) message.tokens[1] = this.lastId + 1;
      // A call must not overtake the release before it, which may have freed a lock.
      context.imports.flushReleases();
      if (writer) post(context, writer, handle.scope);
      else context.link.send(message);
    } catch (error) {
      dropUnsent(context, args, true);
      if (error instanceof NotYet) return error.pending.postpone(sendAnew, handle, self, method, args, options);
      return handled(Promise.reject(failureOf(method, error, "not-run")));
    }
    const count = args.length + (key ? 1 : 0) + (metadata ? 1 : 0);
    const repeatable = writer && attempt?.sent(writer, FIRST_VALUE, count, args.length, Boolean(metadata));
    if (oneWay) {
      this.lastOneWay = context.link.sender.queued;
      if (!repeatable) this.#lastUnheldOneWay = this.lastOneWay;
      return undefined;
    }

    const call = new PendingCall(++this.lastId, method, handle.scope, context.link.sender.queued, self);
    (this.#pending ??= new IdTable()).add(call);
    context.account.charge(TABLES, CALL_BYTES);
    if (repeatable) call.attempt = attempt;
    if (keep) (call.pipe = pipe).kept(call.id, call.scope);
    const timeout = options?.timeout ?? context.owner.options.timeout ?? Infinity;
    if (timeout < Infinity || options?.signal) this.#watch(call, message.tokens, timeout, options?.signal);
    return call.promise;
  }

  #checkCanSend(handle: Handle, oneWay: boolean | undefined): void {
    const context = this.#context;
    const { unavailable } = handle;
    if (unavailable)
      throw new RMIResourceUnavailableError(`the proxy is dead, because ${unavailable}`, { cause: handle.cause });
    const refusal = context.refusal(handle.lasting, oneWay);
    if (refusal) throw refusal;
    const { maxPendingCalls } = context.sendLimits;
    if (!oneWay && this.size >= maxPendingCalls) throw limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    if (context.link.congested) throw context.link.congestion;
  }

  #watch(call: PendingCall, tokens: Token[], timeout: number, signal: AbortSignal | undefined): void {
    const giveUp = (reason: unknown): void => {
      // An unsent message cannot be dropped, because its id and its references are counted; it is marked instead.
      if (this.#outcomeOf(call) === "not-run") tokens[FLAGS] = (tokens[FLAGS] as number) | WITHDRAWN;
      else this.#context.link.send(plainMessage([CANCEL, call.id]));
      call.reply?.discard();
      this.#reject(call, reason, !signal?.aborted);
    };
    if (signal) call.stopListening = onAbort(signal, giveUp);
    if (timeout === Infinity) return;
    call.timer = after(timeout, () => {
      const error = new RMITimeoutError(`no reply came within the timeout of ${timeout} ms`);
      giveUp(failureOf(call.method, error, this.#outcomeOf(call)));
    });
  }

  #outcomeOf(call: PendingCall): Outcome {
    if (call.reply) return "ran";
    return call.order > this.#context.link.sender.written ? "not-run" : "unknown";
  }

  #settleLater(call: PendingCall, reply: InboundMessage): void {
    call.reply = reply;
    reply.hold(UNREAD);
    reply.whenReady(() => this.#pending?.get(call.id) && this.#settle(call, reply));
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
      return this.#reject(call, failureOf(call.method, error instanceof EarlierError ? error.error : error, "ran"));
    }
    if (type === RETURN) return this.#resolve(call, value);
    const { outcome } = (value ?? {}) as RMIError;
    const stated = outcome === "not-run" || outcome === "ran" ? outcome : "unknown";
    if (type === FAIL) this.#fail(call, value, stated);
    else this.#reject(call, value);
  }

  #resolve(call: PendingCall, value: unknown): void {
    call.settled?.(false, value);
    call.resolve(value);
    this.#forget(call);
  }

  /** Reading its reply can end a call, by ending the session or in a value class's `read`. It must fail only once. */
  #hasEnded(call: PendingCall): boolean {
    return !this.#pending!.get(call.id);
  }

  #fail(call: PendingCall, cause: unknown, outcome: Outcome): void {
    if (this.#hasEnded(call)) return;
    const failure = failureOf(call.method, cause, outcome);
    const again = call.attempt?.rescue(failure);
    if (!again) return this.#reject(call, failure);
    if (call.settled) this.#observe(again, call.settled);
    again.then(call.resolve, (error: unknown) => call.resolve(rejectionOf(call.promise, error)));
    this.#forget(call);
  }

  #reject(call: PendingCall, error: unknown, isFromCall = true): void {
    if (this.#hasEnded(call)) return;
    call.settled?.(true, error);
    if (isFromCall) call.resolve(rejectionOf(call.promise, error, true));
    else {
      void handled(call.promise);
      call.reject(error);
    }
    this.#forget(call);
  }

  #forget(call: PendingCall): void {
    const context = this.#context;
    if (!this.#pending!.delete(call.id)) return;
    call.settled = undefined;
    call.reply?.charge.release(UNREAD);
    context.account.charge(TABLES, -CALL_BYTES);
    if (call.timer) clearTimeout(call.timer);
    call.stopListening?.();
    if (call.pipe) {
      call.pipe.forgotten();
      context.link.send(plainMessage([FORGET, call.id]));
    }
    context.closing?.callEnded();
  }
}
