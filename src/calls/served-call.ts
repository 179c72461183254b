// The records of the serve chain: a call from the peer, what it is addressed to, and its reply.
import { abortWith } from "../base/abort.js";
import type { AsyncContext } from "../base/async-context.js";
import { shared } from "../base/copies.js";
import type { Outcome } from "../base/errors.js";
import type { Wait } from "../base/latch.js";
import type { Charge, Purpose } from "../base/ledger.js";
import { appended } from "../base/lists.js";
import { nameOf } from "../link/protocol.js";
import type { AnyFunction, Guard } from "../objects/contracts.js";
import type { Export, MethodKey, Scope, ScopeHost } from "../objects/references.js";
import { serviceOf } from "../objects/service-name.js";
import type { Written } from "../values/snapshot.js";
import type { Token } from "../values/tokens.js";

/** A message with values that has arrived. Its references are counted, whether its values are read now, later or never. */
export interface Inbound extends Wait {
  readonly tokens: Token[];
  readonly scope: Scope;
  /** The kinds of the entries in its reference table that features have taken. */
  readonly kinds: readonly number[] | undefined;
  /** Pays for the message, and for all that arrives for it later. */
  readonly charge: Charge;
  /** The memory that it takes, and that is not yet charged to the ledger. */
  readonly unpaidWeight: number;
  /** After it is read: what the entries of its reference table stood for. */
  readonly resolved: unknown[] | undefined;
  /** After it is read: what that counted against maxItems beyond the tokens, and how deeply the values nest. */
  readonly items: number;
  readonly depth: number;
  /** Charges it to the ledger, for when it outlasts its delivery. */
  hold(purpose: Purpose): void;
  /** The message is not `ready` until `wait` is. The `last` one is not asked before the others are ready. */
  waitFor(wait: Wait, last?: boolean): void;
  /** Stands in the reference table for a value that is there once the message is `ready`. */
  placeholder(get: () => unknown): unknown;
  /** Keeps the objects that it names until it is done, because the peer's next message may release them. */
  pinExports(): void;
  /** `undo` runs if the program is never given its values. */
  onDiscard(undo: () => void): void;
  /** `run` runs once, when it has been used or discarded. */
  onDone(run: () => void): void;
  /** Reads `count` values, from the token at `start` on. `done` or `discard` must follow. */
  read(start: number, count: number): unknown[];
  /** Reads one value, and is then done. What it throws fails this message; a peer's fault also ends the session. */
  readOne(start: number): unknown;
  done(): void;
  discard(): void;
}

/** What a call is addressed to, when that is neither an exported object nor the root of the default scope. */
export interface Target {
  readonly scope: Scope;
  /** Whether the call's first value is a path to the callee, and no argument. */
  readonly hasPath?: boolean;
  /** May make the call wait, and pin what it will need. */
  prepare?(message: Inbound): void;
  /** Absent for a method of the root. */
  find?(method: MethodKey, args: unknown[], path: unknown): Callee;
}

/** A function that a call is allowed to run. */
export interface Callee {
  readonly target: unknown;
  readonly method: string | null;
  readonly run: AnyFunction;
  readonly guard?: Guard | undefined;
  /** The name of the call, if that is not the one in its message. */
  readonly name?: string;
  /** A stage for this callee alone. It runs after those of the connection, and before the guard. */
  readonly stage?: ServeStage | undefined;
  /** How many leading arguments only served to find it. */
  skip?: number;
  /** The export to keep in use while it runs, if the call was not addressed to that. */
  entry?: Export | undefined;
  /** It only makes further calls, and the interceptors see those in its place. */
  readonly isComposite?: boolean;
}

/** Returns the method's result or a promise of it, and throws what the method throws. */
export type Serve = (call: ServedCall) => unknown;
export type ServeStage = (call: ServedCall, next: Serve) => unknown;

/** How a call ends. One that is thrown while a call is decoded becomes the reply to that call. */
export class Reply {
  /** What the method threw, before it was mapped or masked. */
  declare thrown?: unknown;
  /** Set if something has run, or may have. It is sent in place of each "not-run" in the errors of the value. */
  declare outcome?: Outcome | undefined;
  /** The message, once it is queued. A session that has ended sends none. */
  sent: Written | undefined;

  /** `type` is RETURN, THROW or FAIL. A value that cannot be sent turns this into a FAIL. */
  constructor(
    public type: number,
    public value: unknown,
  ) {}

  /** Returns the same reply for another call. */
  copy(): Reply {
    return Object.assign(new Reply(this.type, this.value), { outcome: this.outcome });
  }
}

/** May change the reply before it calls `next`, which sends it. */
export type ReplyStage = (reply: Reply, next: () => void) => void;

/** A call from the peer, as it goes down the serve chain, and until its reply. */
export class ServedCall {
  // These are there once the call is decoded. A stage may replace the arguments and the metadata.
  callee!: Callee;
  args!: unknown[];
  metadata: Record<string, unknown> | undefined;
  declare idempotencyKey?: string;
  /** When the caller stops waiting, by `Date.now()`. */
  declare deadline?: number | undefined;
  /** The context in which the reply is sent, if a stage has entered another than the one in which the call started. */
  declare asyncContext?: AsyncContext | undefined;
  /** The export of its target, unless that is a root. */
  entry: Export | undefined;
  /** The last one runs first. */
  replyStages: ReplyStage[] | undefined;
  /** Its place among the running calls, once it outlasts its delivery. */
  slot = 0;
  /** Whether the method was reached. Until then, the references among its arguments can be released. */
  started = false;
  /** The library's own refusal or failure, to tell that from what the method throws. */
  failure: unknown;
  /** What the owner of a proxy threw, for a call that was passed on to that proxy. */
  declare relayedError?: unknown;
  aborted = false;
  #controller: AbortController | undefined;

  constructor(
    readonly session: ScopeHost,
    /** 0 for a one-way call, and negative for one that this side makes on the peer's behalf. */
    readonly id: number,
    readonly method: MethodKey,
    readonly message: Inbound,
  ) {}

  get name(): string {
    return this.callee?.name ?? nameOf(this.method);
  }

  get service(): string | undefined {
    return serviceOf(this.callee?.target);
  }

  /** Made on demand, because most methods never ask for it. */
  get controller(): AbortController {
    return (this.#controller ??= new AbortController());
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  /** Adds a stage in front of those that the reply goes through already. Every call has exactly one reply. */
  aroundReply(stage: ReplyStage): void {
    this.replyStages = appended(this.replyStages, stage);
  }

  abort(reason?: unknown): void {
    this.aborted = true;
    // The method will never start, so its uploads can stop now.
    if (!this.started) this.message.discard();
    abortWith(this.controller, reason);
  }
}

/** The call whose method is running and has not yet reached an `await`, if any. */
export const serving = shared<{ call: ServedCall | undefined }>("serving.2", { call: undefined });
