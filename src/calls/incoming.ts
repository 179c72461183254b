import { freshContext } from "../base/async-context.js";
import { RMICallForbiddenError, RMIError, RMITransferError, expectOfPeer } from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { isObject, isThenable } from "../base/kinds.js";
import { CALLS, TABLES } from "../base/ledger.js";
import { boundError } from "../base/limits.js";
import { FAIL, RETURN, THROW, WITHDRAWN, WITH_KEY, WITH_METADATA, WITH_TIMEOUT } from "../link/protocol.js";
import { whenCollected } from "../objects/collector.js";
import { DEFAULT_SCOPE } from "../objects/references.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { overweight } from "./admission.js";
import { COUNT, FIRST_VALUE, FLAGS, ID, countLeadingValues } from "./call-message.js";
import type { SessionContext } from "./feature.js";
import { InboundMessage, closedScope, missingExport, resolveTarget, revokedError } from "./inbound.js";
import { findMethod } from "./invocation.js";
import { publicFailure, respond } from "./reply.js";
import { Reply, ServedCall, type Callee, type Target } from "./served-call.js";
import { asRan, outcomeInside, publicError } from "./thrown.js";

/** The memory of a call that waits or runs, without its arguments. */
const CALL_BYTES = 700;
/** Engines overflow their stack at not many more. */
export const MAX_ARGUMENTS = 32_768;
const CORE_FLAGS = WITHDRAWN | WITH_KEY | WITH_METADATA | WITH_TIMEOUT;

/** The calls that were running when their session ended share an object, which is collected with the last of them. */
const abandonedTogether = new WeakMap<ServedCall, object>();

function givenUp(): RMIError {
  return new RMIError("the call was given up before it started");
}

/** Spreading text or bytes would make a property of each character. */
function toMetadata(value: unknown): Record<string, unknown> {
  if (value && Object.getPrototypeOf(value) === Object.prototype) return value as Record<string, unknown>;
  throw new RMITransferError("metadata must be a plain object");
}

/** Programs put the key in file names and queries. */
function toKey(value: unknown): string {
  if (typeof value === "string" && /^[\da-f]{32}$/.test(value)) return value;
  throw new RMITransferError("a call's key must be 32 hexadecimal digits");
}

function toTimeLeft(value: unknown): number {
  if (typeof value === "number" && value >= 0) return value;
  throw new RMITransferError("a call's timeout must be 0 or more milliseconds");
}

/** Takes each call of the peer through admission, decoding and the serve chain, to its reply. */
export class Incoming {
  active = 0;
  /** The id of the last call that expects a reply. */
  lastId = 0;
  readonly #session: SessionContext;
  /** The calls that outlast their delivery, by id. Those without an id of the peer's have negative ones. */
  #running: IdTable<{ id: number; call: ServedCall }> | undefined;
  #lastSlot = 0;

  constructor(session: SessionContext) {
    this.#session = session;
  }

  /** Takes a CALL. */
  receive(tokens: Token[], budget: Budget): void {
    const session = this.#session;
    const id = tokens[ID];
    const address = tokens[2];
    const method = tokens[3];
    const flags = tokens[FLAGS];
    expectOfPeer(
      (id === this.lastId + 1 || id === 0) &&
        (typeof address === "string" || typeof address === "number") &&
        (typeof method === "string" || method === null || isCount(method)) &&
        isCount(flags) &&
        isCount(tokens[COUNT]) &&
        tokens[COUNT] <= tokens.length,
      "call",
    );
    if (id) this.lastId = id;

    // The core finds exported objects and the methods of the root. Every other address belongs to a feature.
    const isCore = address === DEFAULT_SCOPE ? typeof method !== "number" : typeof address === "number" && address >= 0;
    const target = isCore ? undefined : resolveTarget(session, address, method);
    const entry = session.exports.get(address);
    const scope = isCore && address === DEFAULT_SCOPE ? session.defaultScope : (entry ?? target)?.scope;
    const message = new InboundMessage(session, tokens, budget, scope ?? closedScope(session));
    const call = new ServedCall(session, id, method, message);
    // Decoding adds the time that the caller has left.
    if (flags & WITH_TIMEOUT) call.deadline = Date.now();
    if (flags & ~CORE_FLAGS) this.#tellFeature(call, flags);
    if (entry) (call.entry = entry).users++;
    this.serve(call, target, flags & WITHDRAWN ? givenUp() : scope ? undefined : missingExport(session, address));
  }

  nextSlot(): number {
    return --this.#lastSlot;
  }

  serve(call: ServedCall, target: Target | undefined, fault?: RMIError): void {
    this.active++;
    const refusal = fault ?? this.#session.policy.admit(call);
    if (refusal) return this.#refuse(call, refusal);
    target?.prepare?.(call.message);
    if (call.message.ready) this.#start(call, target);
    else this.#startLater(call, target);
  }

  cancel(id: unknown): void {
    if (isCount(id)) this.#running?.get(id)?.call.abort();
  }

  abortAll(reason: RMIError): void {
    const { account } = this.#session;
    const running = this.#running?.values() ?? [];
    const marker = {};
    this.#running = undefined;
    for (const { call } of running) {
      abandonedTogether.set(call, marker);
      call.abort(reason);
    }
    // Their arguments stay charged until they finish. A call that never finishes ends when it is collected.
    if (running.length > 0) whenCollected(marker, account.close.bind(account));
  }

  #tellFeature(call: ServedCall, flags: number): void {
    this.#session.extension(({ callFlags = 0 }) => flags & callFlags)?.callArrived!(call);
  }

  #startLater(call: ServedCall, target: Target | undefined): void {
    const { account, policy } = this.#session;
    const refusal = account.refusal(call.message.unpaidWeight);
    if (refusal) return this.#refuse(call, refusal);
    this.#track(call);
    call.message.pinExports();
    call.message.whenReady(() => policy.resumeCall(() => this.#start(call, target)));
  }

  /** Each call gets an async context of its own, and never that of whoever opened the socket or was served before. */
  #start(call: ServedCall, target: Target | undefined): void {
    const context = freshContext(this.#session.policy.asyncContext);
    // oxlint-disable-next-line typescript/unbound-method -- `this` is passed beside it
    if (context) context.runInAsyncScope(this.#run, this, call, target);
    else this.#run(call, target);
  }

  #run(call: ServedCall, target: Target | undefined): void {
    try {
      this.#decode(call, target);
    } catch (error) {
      return this.#refuse(call, error);
    }
    let result: unknown;
    let isAsync: boolean;
    try {
      result = this.#session.owner.chains.serve(call);
      isAsync = isThenable(result);
    } catch (error) {
      this.#threw(call, error);
      return call.message.done();
    }
    if (isAsync) this.#finishLater(call, result);
    else this.#finish(call, new Reply(RETURN, result));
    call.message.done();
  }

  /** Fills in the call's arguments and its callee. What this throws refuses the call. */
  #decode(call: ServedCall, target: Target | undefined): void {
    const session = this.#session;
    const { message } = call;
    const count = message.tokens[COUNT] as number;
    const flags = message.tokens[FLAGS] as number;
    // A call that waited was admitted by the weight of its tokens, and grows as it is read.
    const refusal = call.slot && (call.aborted ? givenUp() : overweight(session, 4));
    if (refusal) throw refusal;
    if (count > MAX_ARGUMENTS) throw boundError("The number of arguments", count, MAX_ARGUMENTS);
    const values = message.read(FIRST_VALUE, (target?.hasPath ? 1 : 0) + countLeadingValues(flags) + count);
    const tooHeavy = session.policy.admitDecoded?.(call);
    if (tooHeavy) throw tooHeavy;
    const path = target?.hasPath && values.shift();
    if (flags & WITH_TIMEOUT) call.deadline! += toTimeLeft(values.shift());
    if (flags & WITH_KEY) call.idempotencyKey = toKey(values.shift());
    if (flags & WITH_METADATA) call.metadata = toMetadata(values.shift());
    call.callee = this.#find(call, target, values, path);
    call.args = values;
  }

  /** A method is looked up in the description of its object, and never on the object itself. */
  #find(call: ServedCall, target: Target | undefined, args: unknown[], path: unknown): Callee {
    const session = this.#session;
    const { entry, method } = call;
    if (entry ? entry.revoked : session.rootRevoked && !target?.find) throw revokedError();
    if (entry) return findMethod(entry.object, entry.description, method);
    if (!session.servesRoot && !target?.hasPath) {
      throw new RMICallForbiddenError("the server is still setting this connection up");
    }
    if (!target?.find) return findMethod(session.root, session.rootDescription, method);
    const callee = target.find(method, args, path);
    if (callee.entry) (call.entry = callee.entry).users++;
    return callee;
  }

  #finishLater(call: ServedCall, result: unknown): void {
    this.#track(call);
    Promise.resolve(result).then(
      (value) => {
        const finish = (): void => this.#finish(call, new Reply(RETURN, value));
        if (isObject(value) || typeof value === "string") this.#session.policy.sendResult(finish);
        else finish();
      },
      (error: unknown) => this.#threw(call, error),
    );
  }

  /** Keeps a call that outlasts its delivery, so that it can be cancelled, and charges the ledger for it. */
  #track(call: ServedCall): void {
    const session = this.#session;
    // The method may have taken the message over, and then pays for it under another purpose.
    if ((call.message.charge.purpose ?? CALLS) === CALLS) call.message.hold(CALLS);
    if (call.slot) return;
    session.account.charge(TABLES, CALL_BYTES);
    session.policy.countAsyncCall();
    call.slot = call.id || this.nextSlot();
    (this.#running ??= new IdTable()).add({ id: call.slot, call });
    if (session.failure) call.abort(session.failure);
  }

  /** Answers a call that did not reach the stages. */
  #refuse(call: ServedCall, error: unknown): void {
    this.#session.policy.refused?.(error);
    call.message.discard();
    this.#finish(call, error instanceof Reply ? error.copy() : new Reply(FAIL, publicFailure(error, "not-run")));
  }

  #threw(call: ServedCall, thrown: unknown): void {
    // A stage or a check has refused the call, so nobody has its arguments, and nobody may get them later.
    if (!call.started) call.abort();
    const reply = new Reply(THROW, thrown);
    reply.thrown = thrown;
    if (thrown !== undefined && thrown === call.failure) {
      const failure = thrown as RMIError;
      reply.type = FAIL;
      reply.value = Object.assign(publicFailure(failure, failure.outcome), failure);
    } else {
      const sent = publicError(this.#session, thrown, call, call.id !== 0);
      // The error of a call that was passed on to a proxy has the outcome that the proxy's owner gave it.
      const hasRun = call.started && thrown !== call.relayedError;
      if (call.id) reply.value = hasRun ? asRan(sent) : sent;
      if (hasRun) reply.outcome = outcomeInside(sent);
    }
    this.#finish(call, reply);
  }

  #finish(call: ServedCall, reply: Reply): void {
    const session = this.#session;
    respond(session, call, reply);
    if (call.slot) {
      this.#running?.delete(call.slot);
      session.account.charge(TABLES, -CALL_BYTES);
      call.message.charge.release(CALLS);
    }
    if (call.entry) session.exports.unuse(call.entry);
    if (--this.active > 0) return;
    if (session.failure) session.account.close();
    session.link.idle?.();
    session.checkIdle();
  }
}
