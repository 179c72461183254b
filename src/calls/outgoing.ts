import { RMIError, RMIResourceUnavailableError, RMITimeoutError, type Outcome } from "../errors.js";
import { asFailure, expectOfPeer, handled, quote, restate } from "../errors.js";
import { limitError } from "../limits.js";
import { IdTable } from "../link/id-table.js";
import { CALL, CANCEL, FAIL, FORGET, KEEP, RETURN, WITHDRAWN, WITH_METADATA } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import { after, type Timer } from "../link/timers.js";
import type { CallOptions, Handle, MethodKey } from "../objects/handle.js";
import type { Scope } from "../objects/scope.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { onAbort, unlessAborted } from "./abort.js";
import { Arrival } from "./arrival.js";
import type { CallContext } from "./context.js";
import { post } from "./departure.js";
import { intercept, nameOf } from "./interceptors.js";
import { notThenable } from "./live-values.js";
import { EarlierError, NotYet, type Pipe } from "./pipe.js";
import { dropUnsent } from "./unsent.js";

const FLAGS = 4;

class PendingCall {
  readonly promise: Promise<unknown>;
  resolve!: (value: unknown) => void;
  reject!: (error: unknown) => void;
  /** For a call that can be given up, or that is part of a pipeline. */
  timer: Timer | undefined;
  stopListening: (() => void) | undefined;
  pipe: Pipe | undefined;
  /** Its reply, while that waits for a blob. */
  reply: Arrival | undefined;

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

function failureOf(method: MethodKey, cause: unknown, outcome: Outcome): RMIError {
  return asFailure(restate(cause, `Call to ${quote(nameOf(method))} failed: `, outcome));
}

/** The one way out for a call. */
export class Outgoing {
  readonly #context: CallContext;
  #pending: IdTable<PendingCall> | undefined;
  #lastId = 0;
  /** The place of the last one-way call among the messages of the link. */
  #lastOneWay = 0;

  constructor(context: CallContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#pending?.size ?? 0;
  }

  get hasUnsentOneWay(): boolean {
    return this.#lastOneWay > this.#context.link.sender.written;
  }

  call(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    const result = this.#context.owner.outgoingInterceptors
      ? this.#intercept(handle, self, method, args, options)
      : this.#send(handle, self, method, args, options);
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
      expectOfPeer(isCount(id) && id <= this.#lastId, "reply");
      return new Arrival(context, message, budget, context.scopes.closedScope()).discard();
    }
    const reply = new Arrival(context, message, budget, call.scope);
    if (reply.ready) this.#settle(call, reply);
    else this.#settleLater(call, reply);
  }

  failAll(error: RMIError): void {
    if (this.hasUnsentOneWay) this.#context.report(restate(error, "One-way calls were not sent: ", "not-run"));
    for (const call of this.#pending?.values() ?? [])
      this.#reject(call, failureOf(call.method, error, this.#outcomeOf(call)));
  }

  #intercept(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options: CallOptions | undefined,
  ): Promise<unknown> {
    const { outgoingInterceptors, connection } = this.#context.owner;
    const result = intercept(
      outgoingInterceptors!,
      {
        connection,
        target: (options?.pipe as Pipe | undefined)?.after ? undefined : self,
        method: nameOf(method),
        oneWay: options?.oneWay ?? false,
        signal: options?.signal,
        args,
        metadata: { ...options?.metadata },
      },
      (call) => {
        const metadata = Object.keys(call.metadata).length > 0 ? call.metadata : undefined;
        return Outgoing.#sendAnew(handle, self, method, call.args, { ...options, metadata });
      },
    );
    // An interceptor may be waiting for something else when the signal fires.
    return options?.oneWay ? result : unlessAborted(result, options?.signal);
  }

  #reportFailure(oneWayCall: Promise<unknown>): void {
    oneWayCall.catch((error: unknown) => this.#context.report(error));
  }

  /** For a call that has waited, while its proxy may have bound to a new session. */
  static #sendAnew(...call: [Handle, object, MethodKey, unknown[], CallOptions?]): Promise<unknown> | undefined {
    return (call[0].scope.host as CallContext).outgoing.#send(...call);
  }

  #send(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    const context = this.#context;
    const pipe = options?.pipe as Pipe | undefined;
    if (options?.signal?.aborted) return handled(Promise.reject(options.signal.reason));
    if (pipe?.after && !pipe.after.pipe.id) return pipe.after.callLocally(args);

    const oneWay = options?.oneWay;
    const keep = pipe && !pipe.used && !oneWay && context.peerPipelines;
    const metadata = options?.metadata;
    const flags = (keep ? KEEP : 0) | (metadata ? WITH_METADATA : 0);
    const writer = new ValueWriter([CALL, 0, handle.id, method, flags, args.length], context);
    try {
      if (pipe?.after) writer.write(pipe.after.path, "the path");
      if (metadata) writer.write(metadata, "metadata");
      for (let index = 0; index < args.length; index++) writer.write(args[index], "arguments", index);
      // Only now, because a getter among the arguments may have made calls of its own, or closed the connection.
      this.#checkCanSend(handle, oneWay);
      if (!oneWay) writer.tokens[1] = this.#lastId + 1;
      // A call must not overtake the release before it, which may have freed a lock.
      context.imports.flushReleases();
      post(context, writer, handle.scope);
    } catch (error) {
      dropUnsent(context, args, true);
      if (error instanceof NotYet) {
        const again = Outgoing.#sendAnew.bind(Outgoing, handle, self, method, args, options);
        return handled(unlessAborted(error.promise, options?.signal).then(again));
      }
      return handled(Promise.reject(failureOf(method, error, "not-run")));
    }
    if (oneWay) return void (this.#lastOneWay = context.link.sender.queued);

    const call = new PendingCall(++this.#lastId, method, handle.scope, context.link.sender.queued, self);
    (this.#pending ??= new IdTable()).add(call);
    if (keep) call.pipe = Object.assign(pipe, { id: call.id, scope: call.scope, used: true });
    const timeout = options?.timeout ?? context.owner.options.timeout ?? Infinity;
    if (timeout < Infinity || options?.signal) this.#watch(call, writer.tokens, timeout, options?.signal);
    return call.promise;
  }

  #checkCanSend(handle: Handle, oneWay: boolean | undefined): void {
    const context = this.#context;
    const { unavailable } = handle;
    if (unavailable) throw new RMIResourceUnavailableError(`the proxy is dead, because ${unavailable}`);
    const refusal = context.refusal(typeof handle.id === "string" || handle.variable !== undefined);
    if (refusal) throw refusal;
    const { maxPendingCalls, maxBufferedBytes } = context.limits;
    if (!oneWay && this.size >= maxPendingCalls) throw limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    if (context.link.congested) throw limitError("maxBufferedBytes", context.link.sender.buffered, maxBufferedBytes);
  }

  #watch(call: PendingCall, tokens: Token[], timeout: number, signal: AbortSignal | undefined): void {
    const giveUp = (reason: unknown): void => {
      // An unsent message cannot be dropped, because its id and its references are counted; it is marked instead.
      if (this.#outcomeOf(call) === "not-run") tokens[FLAGS] = (tokens[FLAGS] as number) | WITHDRAWN;
      else this.#context.link.send(plainMessage([CANCEL, call.id]));
      call.reply?.discard();
      this.#reject(call, reason);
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

  #settleLater(call: PendingCall, reply: Arrival): void {
    call.reply = reply;
    reply.whenReady(() => this.#pending?.get(call.id) && this.#settle(call, reply));
  }

  #settle(call: PendingCall, reply: Arrival): void {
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
    if (type === RETURN) {
      call.resolve(value);
      return this.#forget(call);
    }
    const { outcome } = (value ?? {}) as RMIError;
    const stated = outcome === "not-run" || outcome === "ran" ? outcome : "unknown";
    this.#reject(call, type === FAIL ? failureOf(call.method, value, stated) : value);
  }

  #reject(call: PendingCall, error: unknown): void {
    void handled(call.promise);
    call.reject(error);
    this.#forget(call);
  }

  #forget(call: PendingCall): void {
    const context = this.#context;
    if (!this.#pending!.delete(call.id)) return;
    if (call.timer) clearTimeout(call.timer);
    call.stopListening?.();
    if (call.pipe) {
      call.pipe.id = undefined;
      context.link.send(plainMessage([FORGET, call.id]));
    }
    if (context.closing) context.checkDrained();
  }
}
