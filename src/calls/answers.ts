import { RMIError, expectOfPeer } from "../errors.js";
import { limitError } from "../limits.js";
import { FAIL, RETURN } from "../link/protocol.js";
import type { Scope } from "../objects/scope.js";
import { copyBytes } from "../values/cbor.js";
import { ValueReader } from "../values/reader.js";
import { weigh } from "../values/tokens.js";
import type { ValueWriter } from "../values/writer.js";
import type { CallContext, Dependency } from "./context.js";
import { follow } from "./pipe.js";

/** How an earlier call of a pipeline went wrong. Its dependents answer in the same way. */
export class EarlierError {
  constructor(
    readonly replyType: number,
    readonly error: unknown,
  ) {}
}

/**
 * A result that is kept for pipelined calls. They see a copy of what was sent, not the method's own value, so they
 * reach exactly what the caller could have reached by waiting.
 */
export class Answer {
  ready = false;
  weight = 0;
  readonly done: Promise<void>;
  #wake!: () => void;
  #reply: ValueWriter | EarlierError | undefined;
  #copy: { value: unknown; references: Set<unknown> } | undefined;

  constructor(
    readonly context: CallContext,
    readonly scope: Scope,
  ) {
    this.done = new Promise((resolve) => (this.#wake = resolve));
    void this.done.then(() => (this.ready = true));
  }

  /** `now` says that nothing can be waiting yet, so the next call need not wait its turn. */
  settle(reply: ValueWriter | EarlierError, now: boolean): void {
    this.#reply = reply;
    this.ready = now;
    this.#wake();
  }

  isReference(value: unknown): boolean {
    return this.#copy!.references.has(value);
  }

  at(path: readonly unknown[]): unknown {
    const reply = this.#reply!;
    if (reply instanceof EarlierError) throw reply;
    if (!this.#copy) {
      const tokens = reply.tokens.map((token) => (token instanceof Uint8Array ? copyBytes(token) : token));
      const value = new ValueReader(tokens, 2, this.context, { items: Infinity }, reply.references).read();
      this.#copy = { value, references: new Set(reply.references) };
    }
    return follow(this.#copy.value, path, (value) => this.isReference(value));
  }

  dependency(path: readonly unknown[]): Dependency {
    const isReady = (): boolean => this.ready;
    return {
      get ready(): boolean {
        return isReady();
      },
      done: this.done,
      get: () => this.at(path),
    };
  }
}

/** The results that a session keeps until their caller says FORGET. */
export class Answers {
  readonly #context: CallContext;
  readonly #kept = new Map<unknown, Answer>();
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

  open(id: number, scope: Scope): Answer {
    // An honest caller forgets each result as its call ends, so it never has more of them than pending calls.
    const { maxPendingCalls } = this.#context.own.limits;
    if (this.size >= maxPendingCalls) throw limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    const answer = new Answer(this.#context, scope);
    this.#kept.set(id, answer);
    return answer;
  }

  settle(id: number, answer: Answer, replyType: number, value: unknown, reply: ValueWriter, now: boolean): void {
    const { maxBufferedBytes } = this.#context.own.limits;
    const weight = this.#kept.has(id) ? weigh(reply.tokens) : 0;
    if (this.#weight + weight > 2 * maxBufferedBytes) {
      const error: RMIError = limitError("maxBufferedBytes", this.#weight + weight, maxBufferedBytes);
      return answer.settle(new EarlierError(FAIL, error), now);
    }
    this.#weight += answer.weight = weight;
    answer.settle(replyType === RETURN ? reply : new EarlierError(replyType, value), now);
  }

  forget(id: unknown): void {
    this.#weight -= this.get(id).weight;
    this.#kept.delete(id);
  }
}
