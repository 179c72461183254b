import { freshContext } from "../base/async-context.js";
import { RMICallForbiddenError, RMIError, RMITransferError, expectOfPeer } from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { isObject, isThenable } from "../base/kinds.js";
import { CALLS, MAIL, TABLES } from "../base/ledger.js";
import { boundError, limitError } from "../base/limits.js";
import { FAIL, KEEP, RETURN, THROW, WITHDRAWN, WITH_KEY, WITH_METADATA } from "../link/protocol.js";
import { whenCollected } from "../objects/collector.js";
import { DEFAULT_SCOPE } from "../objects/references.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { overweight } from "./admission.js";
import type { CallContext } from "./context.js";
import { InboundMessage, closedScope, missingExport, revokedError } from "./inbound.js";
import { interceptEagerly, nameOf } from "./interceptors.js";
import { findMethod, invoke } from "./invocation.js";
import { EarlierError } from "./pending.js";
import { publicFailure, reply } from "./reply.js";
import { roomForTarget } from "./routes.js";
import type { Callee, Target } from "./seams.js";
import { ServedCall } from "./served-call.js";
import { asRan, publicError } from "./thrown.js";
import { dropUnsent } from "./unsent.js";

// Positions in a CALL.
const FLAGS = 4;
const COUNT = 5;
const FIRST_VALUE = 6;
/** The memory of a call that waits or runs, without its arguments. */
const CALL_BYTES = 700;
/** Engines overflow their stack at not many more. */
export const MAX_ARGUMENTS = 32_768;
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

/** Programs put it in file names and queries. */
function toKey(value: unknown): string {
  if (typeof value === "string" && /^[\da-f]{32}$/.test(value)) return value;
  throw new RMITransferError("a call's key must be 32 hexadecimal digits");
}

/** The one way in for a call. */
export class Incoming {
  /** The calls that have arrived and not yet been answered. */
  active = 0;
  readonly #context: CallContext;
  /** Calls that outlast their dispatch, by id; one-way calls have negative keys. */
  #running: IdTable<{ id: number; call: ServedCall }> | undefined;
  #lastId = 0;
  #lastOneWayKey = 0;
  #burst = 0;
  /** The calls that maxCallsPerSecond still allowed when last worked out. */
  #allowance = Infinity;
  #allowanceAt = 0;

  constructor(context: CallContext) {
    this.#context = context;
  }

  /** Whether so many calls have started since the last pause that their results must be let out first. */
  get needsPause(): boolean {
    return this.#burst >= BURST;
  }

  paused(): void {
    this.#burst = 0;
  }

  /** Takes a CALL. */
  receive(tokens: Token[], budget: Budget): void {
    const context = this.#context;
    const id = tokens[1];
    const address = tokens[2];
    const method = tokens[3];
    const flags = tokens[FLAGS];
    expectOfPeer(
      (id === this.#lastId + 1 || id === 0) &&
        (typeof address === "string" || typeof address === "number") &&
        (typeof method === "string" || method === null || isCount(method)) &&
        isCount(flags) &&
        isCount(tokens[COUNT]) &&
        tokens[COUNT] <= tokens.length,
      "call",
    );
    if (id) this.#lastId = id;

    const room = roomForTarget(address, method);
    const target = room && context.room(room).resolve(address, method);
    const entry = context.exports.get(address);
    const found = room ? target?.scope : address === DEFAULT_SCOPE ? context.defaultScope : entry?.scope;
    const message = new InboundMessage(context, tokens, budget, found ?? closedScope(context));
    const call = new ServedCall(context, id, method, message);
    if (id && flags & KEEP) call.kept = context.room("pipelining").keep(id, message.scope);
    if (entry) (call.entry = entry).users++;
    this.serve(call, target, flags & WITHDRAWN ? givenUp() : found ? undefined : missingExport(context, address));
  }

  /** For a call that has no id of the peer's. */
  nextKey(): number {
    return --this.#lastOneWayKey;
  }

  serve(call: ServedCall, target: Target | undefined, fault?: RMIError): void {
    const { message } = call;
    this.active++;
    const refusal = fault ?? this.#admit(call);
    if (refusal) return this.#refuse(call, refusal);
    target?.prepare?.(message);
    if (message.ready) this.#start(call, target);
    else this.#startLater(call, target);
  }

  #startLater(call: ServedCall, target: Target | undefined): void {
    const refusal = this.#context.account.refusal(call.message.unpaidWeight);
    if (refusal) return this.#refuse(call, refusal);
    this.#track(call);
    call.message.pinExports();
    call.message.whenReady(() => this.#start(call, target));
  }

  cancel(id: unknown): void {
    if (isCount(id)) this.#running?.get(id)?.call.abort();
  }

  abortAll(reason: RMIError): void {
    const { account } = this.#context;
    const running = this.#running?.values() ?? [];
    const orphanage = {};
    this.#running = undefined;
    for (const { call } of running) {
      call.orphanage = orphanage;
      call.abort(reason);
    }
    // Their arguments are held until they finish. One that never does ends when it is collected.
    if (running.length > 0) whenCollected(orphanage, account.close.bind(account));
  }

  #admit(call: ServedCall): RMIError | undefined {
    const { maxPendingCalls, maxCallsPerSecond } = this.#context.limits;
    if (this.active > maxPendingCalls) return limitError("maxPendingCalls", this.active, maxPendingCalls);
    const refusal = overweight(this.#context, 2) ?? this.#context.supervisor?.admit(call);
    if (refusal || maxCallsPerSecond === Infinity) return refusal;
    const now = performance.now();
    const earned = ((now - this.#allowanceAt) / 1000) * maxCallsPerSecond;
    this.#allowance = Math.min(Math.ceil(maxCallsPerSecond), this.#allowance + earned);
    this.#allowanceAt = now;
    if (this.#allowance < 1) return limitError("maxCallsPerSecond", maxCallsPerSecond + 1, maxCallsPerSecond);
    this.#allowance--;
    return undefined;
  }

  /** In an async context of its own, not that of whoever happened to open the socket or to start this turn. */
  #start(call: ServedCall, target: Target | undefined): void {
    const own = freshContext(this.#context.supervisor?.asyncContext);
    // oxlint-disable-next-line typescript/unbound-method -- `this` is passed beside it
    if (own) own.runInAsyncScope(this.#serve, this, call, target);
    else this.#serve(call, target);
  }

  #serve(call: ServedCall, target: Target | undefined): void {
    const context = this.#context;
    const { message } = call;
    const count = message.tokens[COUNT] as number;
    const flags = message.tokens[FLAGS] as number;
    const leading = (target?.hasPath ? 1 : 0) + (flags & WITH_KEY ? 1 : 0) + (flags & WITH_METADATA ? 1 : 0);
    let args: unknown[];
    let callee: Callee;
    try {
      // Calls that waited were admitted by the weight of their tokens; they grow as they are read.
      const refusal = call.key && (call.aborted ? givenUp() : overweight(context, 4));
      if (refusal) throw refusal;
      if (count > MAX_ARGUMENTS) throw boundError("The number of arguments", count, MAX_ARGUMENTS);
      args = message.read(FIRST_VALUE, leading + count);
      const tooMuch = context.supervisor && context.account.refusal(message.unpaidWeight);
      if (tooMuch) throw tooMuch;
      const path = target?.hasPath && args.shift();
      if (flags & WITH_KEY) call.idempotencyKey = toKey(args.shift());
      if (args.length > count) call.metadata = toMetadata(args.shift());
      callee = this.#find(call, target, args, path);
    } catch (error) {
      return this.#refuse(call, error);
    }

    const { observer, options } = context.owner;
    call.settled = observer?.callStarted(true, nameOf(call.method), args, call.id === 0);
    let result: unknown;
    let later: boolean;
    try {
      result =
        options.incomingInterceptors && !callee.isComposite
          ? this.#intercept(call, callee, args)
          : invoke(call, callee, args);
      later = isThenable(result);
    } catch (error) {
      this.#threw(call, error);
      return message.done();
    }
    if (later) this.#finishLater(call, result);
    else this.#returned(call, result);
    message.done();
  }

  #finishLater(call: ServedCall, result: unknown): void {
    this.#track(call);
    Promise.resolve(result).then(
      (value) => {
        const { supervisor } = this.#context;
        if (supervisor && (isObject(value) || typeof value === "string")) {
          supervisor.sendResult(call.method, () => this.#returned(call, value));
        } else this.#returned(call, value);
      },
      (error: unknown) => this.#threw(call, error),
    );
  }

  #find(call: ServedCall, target: Target | undefined, args: unknown[], path: unknown): Callee {
    const context = this.#context;
    const { entry, method } = call;
    if (entry ? entry.revoked : context.rootRevoked && !target?.find) throw revokedError();
    if (entry) return findMethod(entry.object, entry.description, method);
    if (!context.servesRoot && !target?.hasPath) {
      throw new RMICallForbiddenError("the server is still setting this connection up");
    }
    if (!target?.find) return findMethod(context.root, context.rootDescription, method);
    const callee = target.find(method, args, path);
    if (callee.entry) (call.entry = callee.entry).users++;
    return callee;
  }

  #intercept(call: ServedCall, callee: Callee, args: unknown[]): unknown {
    const { options, connection } = this.#context.owner;
    return interceptEagerly(
      options.incomingInterceptors!,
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
    // A mailbox has taken the message over.
    if (call.message.charge.purpose !== MAIL) call.message.hold(CALLS);
    if (call.key) return;
    this.#context.account.charge(TABLES, CALL_BYTES);
    this.#burst += this.#context.supervisor?.hasCostlyResults(call.method) ? BURST : 1;
    call.key = call.id || this.nextKey();
    (this.#running ??= new IdTable()).add({ id: call.key, call });
    if (this.#context.failure) call.abort(this.#context.failure);
  }

  /** Answers a call that did not get as far as the interceptors. */
  #refuse(call: ServedCall, error: unknown): void {
    this.#context.supervisor?.refused(error);
    call.message.discard();
    if (error instanceof EarlierError) this.#finish(call, error.replyType, error.error);
    else this.#finish(call, FAIL, publicFailure(error, "not-run", 600));
  }

  #returned(call: ServedCall, value: unknown): void {
    call.settled?.(false, value);
    this.#finish(call, RETURN, value);
  }

  #threw(call: ServedCall, error: unknown): void {
    call.settled?.(true, error);
    // An interceptor or a check has refused it, so nobody has its arguments, and nobody may get them later.
    if (!call.started) call.abort();
    if (error === undefined || error !== call.failure) {
      const sent = publicError(this.#context, error, nameOf(call.method), call.id !== 0);
      return this.#finish(call, THROW, !call.id ? error : call.started && !call.relayed ? asRan(sent) : sent);
    }
    const failure = error as RMIError;
    this.#finish(call, FAIL, Object.assign(publicFailure(failure, failure.outcome, 600), failure));
  }

  #finish(call: ServedCall, type: number, value: unknown): void {
    const context = this.#context;
    if (call.id) (call.reply ?? reply)(call, type, value);
    // What a listener returns is often a mere accident of an arrow function, and not the caller's to end.
    else if (type === RETURN) dropUnsent(context, value, call.method === null);
    else context.report(value);
    if (call.key) {
      this.#running?.delete(call.key);
      context.account.charge(TABLES, -CALL_BYTES);
      call.message.charge.release(CALLS);
    }
    if (call.entry) context.exports.unuse(call.entry);
    if (--this.active === 0 && context.failure) context.account.close();
    call.ended?.();
    context.closing?.callEnded();
  }
}
