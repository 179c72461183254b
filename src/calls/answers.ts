import {
  RMICallForbiddenError,
  RMIResourceUnavailableError,
  RMITransferError,
  expectOfPeer,
  quote,
} from "../errors.js";
import { boundError, limitError } from "../limits.js";
import { IdTable } from "../link/id-table.js";
import { BLOB, FAIL, RETURN } from "../link/protocol.js";
import type { Export } from "../objects/exports.js";
import { describe, type Description } from "../objects/description.js";
import { handleOf, type MethodKey } from "../objects/handle.js";
import { isByReference } from "../objects/remote-object.js";
import type { Scope } from "../objects/scope.js";
import { withhold } from "../values/byte-pool.js";
import { copyBytes } from "../values/cbor.js";
import { valueClasses, type AnyClass } from "../values/classes.js";
import { ValueReader } from "../values/reader.js";
import { isCount, weighValues, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import type { Arrival } from "./arrival.js";
import { Awaited } from "./awaited.js";
import type { CallContext } from "./context.js";
import { isStream, liveKindOf } from "./live-kinds.js";
import { findMethod, type Callee } from "./invocation.js";
import { EarlierError } from "./pipe.js";
import type { ServedCall } from "./served-call.js";

/** What the copies for one message may still count against maxItems, and the memory that they take. */
export interface Copies {
  items: number;
  weight: number;
}

/** Follows own properties of by-value data, and nothing else. */
export function follow(start: unknown, path: readonly unknown[], isOpaque: (value: unknown) => boolean): unknown {
  let value = start;
  for (const key of path) {
    if (typeof key !== "string") throw new RMICallForbiddenError("a path has only names");
    if (value === undefined || value === null || isOpaque(value)) {
      const holder = value === undefined || value === null ? value : "anything but plain data";
      throw new RMICallForbiddenError(`a pipeline cannot read ${quote(key)} of ${holder}`);
    }
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}

/** Its `read` may put more into an instance here than the caller's would, such as a whole database row. */
function isBuiltByRead(value: unknown): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return valueClasses.get(prototype?.constructor as AnyClass)?.read !== undefined;
}

/**
 * A result that is kept for pipelined calls. They see a copy of what was sent, not the method's own value, so they
 * reach exactly what the caller could have reached by waiting.
 */
export class Answer {
  ready = false;
  weight = 0;
  #done: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #reply: ValueWriter | EarlierError | undefined;
  #copiedWeight = 0;
  /** No method ever gets this, or what one added to it could be read by the next call. */
  #copy: { value: unknown; references: Set<unknown> } | undefined;

  constructor(
    readonly context: CallContext,
    readonly id: number,
    readonly scope: Scope,
  ) {}

  /** For those that find it not `ready`. */
  get done(): Promise<void> {
    if (!this.#done) {
      this.#done = new Promise((resolve) => (this.#wake = resolve));
      void this.#done.then(() => (this.ready = true));
    }
    return this.#done;
  }

  /** If calls are waiting, a later one must wait its turn behind them. */
  settle(reply: ValueWriter | EarlierError): void {
    this.#reply = reply;
    if (this.#wake) this.#wake();
    else this.ready = true;
  }

  /** What a pipelined call reaches in the result. */
  findCallee(call: ServedCall, path: unknown, rootDescription: Description | undefined): Callee {
    if (!Array.isArray(path)) throw new RMICallForbiddenError("a pipelined call needs a path");
    let method: MethodKey = call.method;
    let target = this.#at(path);
    if (!this.#isReference(target) && typeof method === "string") {
      // Not a method, then, but perhaps a function that a by-value result holds.
      target = this.#at([...(path as unknown[]), method]);
      method = null;
    }
    const object = target as object;
    if (!this.#isReference(object) || (!isByReference(object) && liveKindOf(object) !== undefined)) {
      throw new RMICallForbiddenError("a pipeline can only call remote objects and functions");
    }
    const entry = this.#exportOf(object);
    if (entry) (call.entry = entry).users++;
    const isRoot = object === this.context.root;
    return findMethod(object, isRoot ? rootDescription : (entry?.description ?? describe(object)), method);
  }

  #isReference(value: unknown): boolean {
    return this.#copy!.references.has(value);
  }

  #at(path: readonly unknown[]): unknown {
    const reply = this.#reply!;
    if (reply instanceof EarlierError) throw reply;
    if (!this.#copy) {
      const tokens = reply.tokens.map((token) => (token instanceof Uint8Array ? copyBytes(token) : token));
      const value = new ValueReader(tokens, 2, this.context, { items: Infinity }, reply.references).read();
      this.#copy = { value, references: new Set(reply.references) };
    }
    return follow(this.#copy.value, path, (value) => this.#isReference(value) || isBuiltByRead(value));
  }

  /** The export of a reference in the result, if it has one. Throws if the peer has given it back. */
  #exportOf(reference: object): Export | undefined {
    const { context, scope } = this;
    if (scope.closed) throw new RMIResourceUnavailableError("its scope is closed");
    const handle = handleOf(reference);
    const object = handle?.proxy ?? reference;
    const entry = scope.exported?.get(object);
    if (entry || object === context.root || handle?.scope.host === context) return entry;
    throw new RMIResourceUnavailableError("the object was released");
  }

  /** A part of the result, as an argument of its own. */
  copyAt(path: readonly unknown[], copies: Copies): unknown {
    const { context } = this;
    const value = this.#at(path);
    if (Object(value) !== value) return value;
    const { maxItems, maxBufferedBytes } = context.own.limits;
    // A few bytes ask for each copy, so both the message and the result have an allowance.
    const copied = Math.max(copies.weight, this.#copiedWeight);
    if (copied > 2 * maxBufferedBytes) {
      throw boundError("Twice limits.maxBufferedBytes, for copies of a pending result,", copied, 2 * maxBufferedBytes);
    }
    const { tokens, references, items } = new ValueWriter([0], context).write(value, "a pending result").finish();
    const weight = weighValues(tokens, items);
    copies.weight += weight;
    this.#copiedWeight += weight;
    if ((copies.items -= items) < 0) throw limitError("maxItems", maxItems - copies.items, maxItems);
    for (const reference of references ?? []) {
      const kind = isByReference(reference) ? undefined : liveKindOf(reference);
      if (kind === undefined) this.#exportOf(reference);
      else if (isStream(kind) && kind !== BLOB) {
        throw new RMITransferError("a stream in a pending result is on its way to the caller; await it first");
      }
    }
    return new ValueReader(tokens, 1, context, { items: Infinity }, references).read();
  }
}

class Piped extends Awaited {
  constructor(readonly get: () => unknown) {
    super();
  }
}

/** The results that a session keeps until their caller says FORGET. */
export class Answers {
  readonly #context: CallContext;
  readonly #kept = new IdTable<Answer>();
  #weight = 0;

  constructor(context: CallContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#kept.size;
  }

  get(id: unknown): Answer {
    const answer = this.#kept.get(id);
    expectOfPeer(answer, "pipelined call");
    return answer;
  }

  /** Reads the operands of a PIPED entry, and makes its message wait for the result. */
  readEntry(next: () => Token, arrival: Arrival): Awaited {
    const answer = this.get(next());
    const keys = next();
    expectOfPeer(isCount(keys), "reference table");
    const path: Token[] = [];
    while (path.length < keys) path.push(next());
    arrival.waitFor(answer);
    const copies = (arrival.copies ??= { items: this.#context.own.limits.maxItems, weight: 0 });
    return new Piped(() => answer.copyAt(path, copies));
  }

  open(id: number, scope: Scope): Answer {
    // An honest caller forgets each result as its call ends, so it never has more of them than pending calls.
    const { maxPendingCalls } = this.#context.own.limits;
    if (this.size >= maxPendingCalls) throw limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    const answer = new Answer(this.#context, id, scope);
    this.#kept.add(answer);
    return answer;
  }

  settle(answer: Answer, replyType: number, value: unknown, reply: ValueWriter): void {
    const { maxBufferedBytes } = this.#context.own.limits;
    if (this.#weight > 2 * maxBufferedBytes) {
      const error = boundError("Twice limits.maxBufferedBytes, for kept results,", this.#weight, 2 * maxBufferedBytes);
      return answer.settle(new EarlierError(FAIL, error));
    }
    // It is not kept if its caller has given it up.
    if (this.#kept.get(answer.id)) this.#weight += answer.weight = weighValues(reply.tokens, reply.items);
    // The kept tokens outlive the frame.
    for (const token of reply.tokens) if (token instanceof Uint8Array) withhold(token);
    answer.settle(replyType === RETURN ? reply : new EarlierError(replyType, value));
  }

  forget(id: unknown): void {
    const answer = this.get(id);
    this.#weight -= answer.weight;
    this.#kept.delete(answer.id);
  }
}
