import { RMICallForbiddenError, RMIError, RMIProtocolError, RMIResourceUnavailableError } from "../errors.js";
import { RMILimitError, expectOfPeer } from "../errors.js";
import { limitError } from "../limits.js";
import { BLOB, EXPORTED, OWN_ROOT, PIPED, PROMISE, REPEATED, RETURNED } from "../link/protocol.js";
import { release } from "../objects/proxy.js";
import type { Scope } from "../objects/scope.js";
import { ValueReader } from "../values/reader.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import type { CallContext, Dependency } from "./context.js";
import { REFERENCE_COST, liveCost } from "./live-kinds.js";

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
  readonly #context: CallContext;
  readonly #budget: Budget;
  #references: unknown[] | undefined;
  #undo: (() => void)[] | undefined;
  /** What it waits for, with the references that each fills in. */
  #dependencies: [index: number, Dependency][] | undefined;
  #failure: RMIError | undefined;

  constructor(context: CallContext, tokens: Token[], budget: Budget, scope: Scope) {
    this.#context = context;
    this.tokens = tokens;
    this.#budget = budget;
    if (tokens[tokens.length - 1] !== 0) this.#readTable(scope);
  }

  get ready(): boolean {
    return !this.#dependencies || this.#dependencies.every(([, dependency]) => dependency.ready);
  }

  waitFor(dependency: Dependency, index = -1): void {
    (this.#dependencies ??= []).push([index, dependency]);
  }

  /** Messages that wait for the same thing go on in the order in which they arrived. */
  whenReady(run: () => void): void {
    const waits = this.#dependencies!.filter(([, dependency]) => !dependency.ready);
    let left = waits.length;
    for (const [, { done }] of waits) void done.then(() => --left === 0 && run());
  }

  /** Reads `count` values, from `start` on. What it throws fails the call; a peer's fault also ends the session. */
  read(start: number, count: number): unknown[] {
    const reader = this.#reader(start);
    const values: unknown[] = [];
    while (values.length < count) values.push(this.#next(reader));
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

  #reader(start: number): ValueReader {
    if (this.#failure) throw this.#failure;
    if (this.#dependencies) {
      for (const [index, dependency] of this.#dependencies) if (index >= 0) this.#references![index] = dependency.get();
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
    const references: unknown[] = (this.#references = []);
    this.#undo = [];
    const dependencies = new Map<unknown, Dependency>();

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
      const index = references.push(undefined) - 1;
      try {
        let dependency: Dependency | undefined;
        if (kind === REPEATED) {
          const earlier = next();
          expectOfPeer(isCount(earlier) && earlier < index, "reference table");
          references[index] = references[earlier];
          dependency = dependencies.get(earlier);
        } else if (kind === PIPED) dependency = this.#piped(next);
        else references[index] = this.#entry(kind, next, scope);

        if (kind === BLOB) dependencies.set(index, (dependency = references[index] as Dependency));
        if (dependency) this.waitFor(dependency, index);
      } catch (error) {
        if (error instanceof RMIProtocolError || !(error instanceof RMIError)) throw error;
        // The rest of the table must still be counted.
        this.#failure ??= error;
      }
    }
  }

  #piped(next: () => Token): Dependency {
    const answer = this.#context.answers.get(next());
    const keys = next();
    expectOfPeer(isCount(keys), "reference table");
    const path: Token[] = [];
    while (path.length < keys) path.push(next());
    return answer.dependency(path);
  }

  #entry(kind: number, next: () => Token, scope: Scope): unknown {
    const context = this.#context;
    if (kind === EXPORTED) {
      const proxy = context.imports.arrive(next(), next(), scope);
      this.#undo!.push(() => release(proxy));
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
    if (cancel) this.#undo!.push(cancel);
    return value;
  }
}
