import { RMICallForbiddenError, RMIError, RMITransferError, expectOfPeer } from "../errors.js";
import { boundError, limitError } from "../limits.js";
import { IdTable } from "../link/id-table.js";
import { CALL_VARIABLE, FAIL, KEEP, RETURN, THROW, WITHDRAWN, WITH_METADATA } from "../link/protocol.js";
import { soon } from "../link/timers.js";
import type { Description } from "../objects/description.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import type { Answer } from "./answers.js";
import { Arrival, missingExport } from "./arrival.js";
import { mapError, type CallContext } from "./context.js";
import { intercept, nameOf } from "./interceptors.js";
import { findMethod, findOperation, invoke, type Callee } from "./invocation.js";
import { EarlierError } from "./pipe.js";
import { publicFailure, reply } from "./reply.js";
import { ServedCall } from "./served-call.js";
import { dropUnsent } from "./unsent.js";

const FIRST_VALUE = 6;
/** Engines overflow their stack at not many more. */
const MAX_ARGUMENTS = 32_768;
/** After starting this many asynchronous methods, dispatch lets their results out, and so sees a full buffer. */
const BURST = 64;

function givenUp(): RMIError {
  return new RMIError("the call was given up before it started");
}

/** Spreading text or bytes would make a property of each character. */
function toMetadata(value: unknown): Record<string, unknown> {
  if (value && Object.getPrototypeOf(value) === Object.prototype) return value as Record<string, unknown>;
  throw new RMITransferError("metadata must be a plain object");
}

/** The one way in for a call. */
export class Incoming {
  /** The calls that have arrived and not yet been answered. */
  active = 0;
  rootDescription: Description | undefined;
  readonly #context: CallContext;
  /** Calls that outlast their dispatch, by id; one-way calls have negative keys. */
  #running: IdTable<{ id: number; call: ServedCall }> | undefined;
  #runningWeight = 0;
  #lastId = 0;
  #lastOneWayKey = 0;
  #burst = 0;
  #waitingPosts: Promise<void> | undefined;
  /** The calls that maxCallsPerSecond still allowed when last worked out. */
  #allowance = Infinity;
  #allowanceAt = 0;

  constructor(context: CallContext) {
    this.#context = context;
  }

  /** Takes a CALL, or returns false to be offered it again. */
  receive(message: Token[], budget: Budget): boolean {
    const context = this.#context;
    if (context.link.congested) return false;
    if (this.#burst >= BURST && context.link.connected) return this.#endBurst();

    const id = message[1];
    const target = message[2];
    const method = message[3];
    const flags = message[4];
    expectOfPeer(
      (id === this.#lastId + 1 || id === 0) &&
        (typeof target === "string" || typeof target === "number") &&
        (typeof method === "string" || method === null || isCount(method)) &&
        isCount(flags) &&
        isCount(message[5]) &&
        message[5] <= message.length,
      "call",
    );
    if (id) this.#lastId = id;

    const entry = typeof target === "number" ? context.exports.get(target) : undefined;
    const earlier = typeof target === "number" && target < 0 ? context.answers.get(-target) : undefined;
    const found = typeof target === "string" ? context.scopes.get(target) : (entry ?? earlier)?.scope;
    const scope = found ?? context.scopes.closedScope();
    const call = new ServedCall(context, id, method, scope, new Arrival(context, message, budget, scope));
    if (id && flags & KEEP) call.answer = context.answers.open(id, scope);
    if (entry) (call.entry = entry).users++;
    if (earlier) call.arrival.waitFor(earlier);
    this.active++;

    const refusal = flags & WITHDRAWN ? givenUp() : found ? this.#admit() : missingExport(context, target);
    if (refusal) this.#refuse(call, refusal);
    else if (call.arrival.ready && !(method === CALL_VARIABLE && this.#waitingPosts)) this.#start(call, earlier);
    else this.#startLater(call, earlier);
    return true;
  }

  #startLater(call: ServedCall, earlier: Answer | undefined): void {
    const { arrival } = call;
    this.#track(call);
    if (call.method !== CALL_VARIABLE) return arrival.whenReady(() => this.#start(call, earlier));
    // Messages to mailboxes keep their order, even behind one that waits for a blob.
    const arrived = arrival.ready || new Promise<void>((resolve) => arrival.whenReady(resolve));
    const posts = (this.#waitingPosts = Promise.all([this.#waitingPosts, arrived]).then(() => {
      if (this.#waitingPosts === posts) this.#waitingPosts = undefined;
      this.#start(call, earlier);
    }));
  }

  cancel(id: unknown): void {
    if (isCount(id)) this.#running?.get(id)?.call.abort();
  }

  abortAll(reason: RMIError): void {
    for (const { call } of this.#running?.values() ?? []) call.abort(reason);
  }

  #endBurst(): false {
    if (this.#burst++ === BURST) {
      soon(() => {
        this.#burst = 0;
        this.#context.link.resumeDelivery();
      });
    }
    return false;
  }

  #admit(): RMIError | undefined {
    const { maxPendingCalls, maxCallsPerSecond } = this.#context.own.limits;
    if (this.active > maxPendingCalls) return limitError("maxPendingCalls", this.active, maxPendingCalls);
    const overweight = this.#overweight(2);
    if (overweight || maxCallsPerSecond === Infinity) return overweight;
    const now = performance.now();
    const earned = ((now - this.#allowanceAt) / 1000) * maxCallsPerSecond;
    this.#allowance = Math.min(Math.ceil(maxCallsPerSecond), this.#allowance + earned);
    this.#allowanceAt = now;
    if (this.#allowance < 1) return limitError("maxCallsPerSecond", maxCallsPerSecond + 1, maxCallsPerSecond);
    this.#allowance--;
    return undefined;
  }

  #overweight(times: number): RMIError | undefined {
    const most = times * this.#context.own.limits.maxBufferedBytes;
    if (this.#runningWeight <= most) return undefined;
    const what = `${times} times limits.maxBufferedBytes, for the arguments of running calls,`;
    return boundError(what, this.#runningWeight, most);
  }

  #start(call: ServedCall, earlier: Answer | undefined): void {
    const { tokens } = call.arrival;
    const count = tokens[5] as number;
    const leading = (earlier ? 1 : 0) + ((tokens[4] as number) & WITH_METADATA ? 1 : 0);
    let args: unknown[];
    let callee: Callee;
    try {
      // Calls that waited were admitted by the weight of their tokens; they grow as they are read.
      const refusal = call.key && (call.aborted ? givenUp() : this.#overweight(4));
      if (refusal) throw refusal;
      if (count > MAX_ARGUMENTS) throw boundError("The number of arguments", count, MAX_ARGUMENTS);
      args = call.arrival.read(FIRST_VALUE, leading + count);
      const path = earlier && args.shift();
      if (args.length > count) call.metadata = toMetadata(args.shift());
      callee = earlier ? earlier.findCallee(call, path, this.rootDescription) : this.#find(call, args);
    } catch (error) {
      return this.#refuse(call, error);
    }

    let result: unknown;
    let later: boolean;
    try {
      result = this.#context.owner.incomingInterceptors
        ? this.#intercept(call, callee, args)
        : invoke(call, callee, args);
      later = typeof (result as PromiseLike<unknown> | null | undefined)?.then === "function";
    } catch (error) {
      return this.#threw(call, error);
    }
    if (later) this.#finishLater(call, result);
    else this.#finish(call, RETURN, result);
  }

  #finishLater(call: ServedCall, result: unknown): void {
    this.#track(call);
    Promise.resolve(result).then(
      (value) => this.#finish(call, RETURN, value),
      (error: unknown) => this.#threw(call, error),
    );
  }

  #find(call: ServedCall, args: unknown[]): Callee {
    const context = this.#context;
    const { entry, method } = call;
    if (entry) return findMethod(entry.object, entry.description, method);
    if (!context.servesRoot) throw new RMICallForbiddenError("the server is still setting this connection up");
    return typeof method === "number"
      ? findOperation(context, method, args)
      : findMethod(context.root, this.rootDescription, method);
  }

  #intercept(call: ServedCall, callee: Callee, args: unknown[]): Promise<unknown> {
    const { incomingInterceptors, connection } = this.#context.owner;
    return intercept(
      incomingInterceptors!,
      {
        connection,
        target: callee.target,
        method: nameOf(call.method),
        oneWay: call.id === 0,
        get signal(): AbortSignal {
          return call.signal;
        },
        args,
        metadata: call.metadata ?? {},
      },
      (intercepted) => {
        call.metadata = intercepted.metadata;
        return invoke(call, callee, intercepted.args);
      },
    );
  }

  #track(call: ServedCall): void {
    const { weight } = call.arrival;
    this.#runningWeight += weight - call.weight;
    call.weight = weight;
    if (call.key) return;
    this.#burst++;
    call.key = call.id || --this.#lastOneWayKey;
    (this.#running ??= new IdTable()).add({ id: call.key, call });
    if (this.#context.failure) call.abort(this.#context.failure);
  }

  /** Answers a call that did not get as far as the interceptors. */
  #refuse(call: ServedCall, error: unknown): void {
    call.arrival.discard();
    if (error instanceof EarlierError) this.#finish(call, error.replyType, error.error);
    else this.#finish(call, FAIL, publicFailure(error, "not-run", 600));
  }

  #threw(call: ServedCall, error: unknown): void {
    // An interceptor or a check has refused it, so nobody has its arguments, and nobody may get them later.
    if (!call.started) call.abort();
    if (error === undefined || error !== call.failure) {
      return this.#finish(call, THROW, call.id ? mapError(this.#context, error) : error);
    }
    const failure = error as RMIError;
    this.#finish(call, FAIL, Object.assign(publicFailure(failure, failure.outcome, 600), failure));
  }

  #finish(call: ServedCall, type: number, value: unknown): void {
    const context = this.#context;
    if (call.id) reply(call, type, value);
    // What a listener returns is often a mere accident of an arrow function, and not the caller's to end.
    else if (type === RETURN) dropUnsent(context, value, call.method === null);
    else context.report(value);
    if (call.key) {
      this.#running!.delete(call.key);
      this.#runningWeight -= call.weight;
    }
    if (call.entry) context.exports.unuse(call.entry);
    this.active--;
    if (context.closing) context.checkDrained();
  }
}
