import { RMICallForbiddenError, RMIError, RMIProtocolError, RMIResourceUnavailableError } from "../errors.js";
import { RMILimitError, expectOfPeer } from "../errors.js";
import { limitError } from "../limits.js";
import { BLOB, EXPORTED, OWN_ROOT, PIPED, PROMISE, REPEATED, RETURNED } from "../link/protocol.js";
import { release } from "../objects/proxy.js";
import type { Scope } from "../objects/scope.js";
import { appended } from "../values/lists.js";
import { ValueReader } from "../values/reader.js";
import { isCount, weighValues, type Budget, type Token } from "../values/tokens.js";
import type { Answer, Copies } from "./answers.js";
import { Awaited } from "./awaited.js";
import { ArrivingBlob, checkBlobBytes } from "./blobs.js";
import type { CallContext } from "./context.js";
import { REFERENCE_COST, isStream, liveCost } from "./live-kinds.js";

/** Why a target or a returned reference is not in the export table. */
export function missingExport(context: CallContext, id: unknown): RMIError {
  const issued = typeof id === "string" || (isCount(id) && id > 0 && id <= context.exports.lastId);
  return issued
    ? new RMIResourceUnavailableError("the object was released, or its scope is closed")
    : new RMICallForbiddenError("there is no such object");
}

/**
 * A message with values. Its references are counted as it arrives, whether its values are then read now, later or
 * never; `discard` gives them back.
 */
export class Arrival {
  readonly tokens: Token[];
  /** How many streams and blobs it opens. */
  streams = 0;
  /** After `read`: what that counted against maxItems beyond the tokens, and how deeply the values nest. */
  items = 0;
  depth = 0;
  /** Of the pending results among its values. */
  copies: Copies | undefined;
  readonly #context: CallContext;
  readonly #budget: Budget;
  #references: unknown[] | undefined;
  #undo: (() => void)[] | undefined;
  /** What it waits for: the results of earlier calls, and then its blobs. */
  #answers: Answer[] | undefined;
  #blobs: { all: ArrivingBlob[]; size: number; fetched?: boolean } | undefined;
  #failure: RMIError | undefined;

  constructor(context: CallContext, tokens: Token[], budget: Budget, scope: Scope) {
    this.#context = context;
    this.tokens = tokens;
    this.#budget = budget;
    if (tokens[tokens.length - 1] !== 0) this.#readTable(scope);
  }

  get ready(): boolean {
    if (this.#failure) return true;
    if (this.#answers) for (const answer of this.#answers) if (!answer.ready) return false;
    return !this.#blobs || this.#blobs.fetched === true;
  }

  /** The memory that it takes, with its values. */
  get weight(): number {
    const blobBytes = this.#blobs?.fetched ? this.#blobs.size : 0;
    return weighValues(this.tokens, this.tokens.length + this.items) + blobBytes + (this.copies?.weight ?? 0);
  }

  waitFor(answer: Answer): void {
    this.#answers = appended(this.#answers, answer);
  }

  /** Call it once, if not `ready`. Messages that wait for the same result go on in the order in which they arrived. */
  whenReady(run: () => void): void {
    const waits = new Set(this.#answers?.filter((answer) => !answer.ready));
    let left = waits.size;
    const proceed = this.#blobs ? () => void this.#fetchBlobs().then(run) : run;
    if (left === 0) proceed();
    for (const { done } of waits) void done.then(() => --left === 0 && proceed());
  }

  /** Reads `count` values, from `start` on. What it throws fails the call; a peer's fault also ends the session. */
  read(start: number, count: number): unknown[] {
    const reader = this.#reader(start);
    const values = new Array<unknown>(count);
    const { items } = this.#budget;
    for (let index = 0; index < count; index++) values[index] = this.#next(reader);
    this.items = items - this.#budget.items;
    this.depth = reader.deepest;
    return values;
  }

  readOne(start: number): unknown {
    return this.#next(this.#reader(start));
  }

  discard(): void {
    const undo = this.#undo;
    this.#undo = undefined;
    if (undo) for (const step of undo) step();
  }

  async #fetchBlobs(): Promise<void> {
    const blobs = this.#blobs!;
    const room = this.#context.channels.blobRoom;
    await room.take(blobs.size);
    await Promise.all(blobs.all.map((blob) => blob.fetch()));
    blobs.fetched = true;
    room.give(blobs.size);
  }

  #reader(start: number): ValueReader {
    if (this.#failure) throw this.#failure;
    if (this.#answers || this.#blobs) {
      this.#references = this.#references?.map((entry) => (entry instanceof Awaited ? entry.get() : entry));
    }
    return new ValueReader(this.tokens, start, this.#context.own, this.#budget, this.#references);
  }

  #next(reader: ValueReader): unknown {
    try {
      return reader.read();
    } catch (error) {
      if (error instanceof RMIProtocolError || error instanceof RMILimitError) this.#context.link.fail(error);
      throw error;
    }
  }

  #readTable(scope: Scope): void {
    const { tokens } = this;
    const end = tokens.length - 1;
    const length = tokens[end];
    expectOfPeer(isCount(length) && length < end, "reference table");

    let position = end - length;
    const next = (): Token => {
      expectOfPeer(position < end, "reference table");
      return tokens[position++];
    };
    while (position < end) {
      const kind = next();
      expectOfPeer(isCount(kind) && kind <= BLOB, "reference table");
      if ((this.#budget.items -= REFERENCE_COST + (kind >= PROMISE ? liveCost(kind) : 0)) < 0) {
        const { maxItems } = this.#context.own.limits;
        throw limitError("maxItems", maxItems - this.#budget.items, maxItems);
      }
      const references = (this.#references = appended(this.#references, undefined));
      const index = references.length - 1;
      if (isStream(kind)) this.streams++;
      try {
        if (kind === REPEATED) {
          const earlier = next();
          expectOfPeer(isCount(earlier) && earlier < index, "reference table");
          references[index] = references[earlier];
        } else
          references[index] =
            kind === PIPED ? this.#context.answers.readEntry(next, this) : this.#entry(kind, next, scope);
      } catch (error) {
        if (error instanceof RMIProtocolError || !(error instanceof RMIError)) throw error;
        // The rest of the table must still be counted.
        this.#failure ??= error;
      }
    }
  }

  #entry(kind: number, next: () => Token, scope: Scope): unknown {
    const context = this.#context;
    if (kind === EXPORTED) {
      const proxy = context.imports.arrive(next(), next(), scope);
      this.#undo = appended(this.#undo, () => release(proxy));
      return proxy;
    }
    if (kind === OWN_ROOT) return context.rootIn(scope);
    if (kind === RETURNED) {
      const id = next();
      const isRoot = typeof id === "string" && context.scopes.get(id) && context.servesRoot;
      const object = isRoot ? context.root : context.exports.get(id)?.object;
      if (!object) throw missingExport(context, id);
      return object;
    }
    const { value, cancel } = context.channels.accept(kind, next(), next(), scope);
    if (cancel) this.#undo = appended(this.#undo, cancel);
    if (value instanceof ArrivingBlob) {
      (this.#blobs ??= { all: [], size: 0 }).all.push(value);
      checkBlobBytes((this.#blobs.size += value.size), context.own.limits.maxBlobBytes);
    }
    return value;
  }
}
