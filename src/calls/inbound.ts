import {
  RMICallForbiddenError,
  RMIError,
  RMILimitError,
  RMIProtocolError,
  RMIResourceUnavailableError,
  expectOfPeer,
} from "../base/errors.js";
import { isBytes } from "../base/kinds.js";
import type { Wait } from "../base/latch.js";
import { Charge, type Purpose } from "../base/ledger.js";
import { limitError } from "../base/limits.js";
import { appended } from "../base/lists.js";
import { copyBytes } from "../base/platform.js";
import { EXPORTED, RECEIVERS_OWN, REPEATED, SENDERS_ROOT, entryCost } from "../link/protocol.js";
import { release } from "../objects/proxy.js";
import { DEFAULT_SCOPE, Scope, type Export, type MethodKey } from "../objects/references.js";
import { ValueReader } from "../values/reader.js";
import { isCount, weighValues, type Budget, type Token } from "../values/tokens.js";
import { BARE_WEIGHT, bareValues } from "./bare.js";
import type { EntryReader, Extension, SessionContext } from "./feature.js";
import type { Inbound, Target } from "./served-call.js";

/** Why a target or a returned reference is not in the export table. */
export function missingExport(session: SessionContext, id: unknown): RMIError {
  const issued = typeof id === "string" || (isCount(id) && id > 0 && id <= session.exports.lastId);
  return issued
    ? new RMIResourceUnavailableError("the object was released or revoked, or its scope is closed")
    : new RMICallForbiddenError("there is no such object");
}

export function revokedError(): RMIError {
  return new RMIResourceUnavailableError("the object was revoked");
}

/** For what arrives for a scope or a call that is gone. */
export function closedScope(session: SessionContext): Scope {
  return new Scope(session, "closed", true);
}

/** Returns what is at an address that belongs to a feature, unless that is gone. */
export function resolveTarget(
  session: SessionContext,
  address: number | string,
  method?: MethodKey,
): Target | undefined {
  const extension = session.extension((feature) => feature.resolves?.(address));
  expectOfPeer(extension, "call");
  return extension.resolve!(address, method);
}

class Placeholder {
  constructor(readonly get: () => unknown) {}
}

function runAll(steps: (() => void)[] | undefined): void {
  if (steps) for (const step of steps) step();
}

/** Counts the references of a message when it arrives, and reads its values when they are wanted. */
export class InboundMessage implements Inbound {
  kinds: number[] | undefined;
  items = 0;
  depth = 0;
  resolved: unknown[] | undefined;
  readonly #session: SessionContext;
  readonly #budget: Budget;
  #references: unknown[] | undefined;
  /** The exports that it names. */
  #exports: Export[] | undefined;
  #undo: (() => void)[] | undefined;
  #whenDone: (() => void)[] | undefined;
  #waits: Set<Wait> | undefined;
  #lastWait: Wait | undefined;
  #failure: RMIError | undefined;
  #isRead = false;
  #isBare = false;
  #isDone = false;
  #charge: Charge | undefined;
  /** What the charge has been told of: whether the tokens, and how many of the items. */
  #weighed = false;
  #itemsWeighed = 0;

  constructor(
    session: SessionContext,
    public tokens: Token[],
    budget: Budget,
    readonly scope: Scope,
  ) {
    this.#session = session;
    this.#budget = budget;
    if (tokens[tokens.length - 1] !== 0) this.#readTable();
  }

  get ready(): boolean {
    if (this.#failure) return true;
    if (this.#waits) for (const wait of this.#waits) if (!wait.ready) return false;
    return this.#lastWait?.ready !== false;
  }

  get charge(): Charge {
    const charge = (this.#charge ??= new Charge(this.#session.account));
    charge.add(this.#unweighed());
    this.#weighed = true;
    this.#itemsWeighed = this.items;
    return charge;
  }

  get unpaidWeight(): number {
    // A server asks this of every call, and a bound will do for so little.
    if (this.#isBare && !this.#charge) return BARE_WEIGHT * this.tokens.length;
    return this.#charge?.purpose === undefined ? (this.#charge?.bytes ?? 0) + this.#unweighed() : this.#unweighed();
  }

  #unweighed(): number {
    return weighValues(this.#weighed ? [] : this.tokens, this.items - this.#itemsWeighed);
  }

  hold(purpose: Purpose): void {
    this.charge.holdFor(purpose);
    // A byte string is a view, which would keep its whole frame alive.
    if (this.#isRead) this.tokens = [];
    else detachBytes(this.tokens);
  }

  waitFor(wait: Wait, last?: boolean): void {
    if (last) this.#lastWait = wait;
    else if (!wait.ready) (this.#waits ??= new Set()).add(wait);
  }

  whenReady(run: () => void): void {
    const waits = [...(this.#waits ?? [])].filter((wait) => !wait.ready);
    const last = this.#lastWait;
    const { timeSlice } = this.#session.policy;
    const scheduled = timeSlice ? () => timeSlice.take(run) : run;
    const proceed = last ? () => last.whenReady(scheduled) : scheduled;
    let left = waits.length;
    if (left === 0) proceed();
    for (const wait of waits) wait.whenReady(() => --left === 0 && proceed());
  }

  placeholder(get: () => unknown): unknown {
    return new Placeholder(get);
  }

  onDiscard(undo: () => void): void {
    this.#undo = appended(this.#undo, undo);
  }

  onDone(run: () => void): void {
    if (this.#isDone) run();
    else this.#whenDone = appended(this.#whenDone, run);
  }

  pinExports(): void {
    for (const entry of this.#exports ?? []) {
      entry.users++;
      this.onDone(() => this.#session.exports.unuse(entry));
    }
  }

  read(start: number, count: number): unknown[] {
    if (this.#failure) throw this.#failure;
    const bare = this.#references ? undefined : bareValues(this.tokens, start, count);
    const values = bare ?? this.#raise(start, count);
    this.#isBare = bare !== undefined;
    this.#isRead = true;
    return values;
  }

  #raise(start: number, count: number): unknown[] {
    const session = this.#session;
    if (this.#exports?.some((entry) => entry.revoked)) throw revokedError();
    const references = this.#references?.map((entry) => (entry instanceof Placeholder ? entry.get() : entry));
    this.resolved = references;
    const reader = new ValueReader(this.tokens, start, session, this.#budget, references);
    const values = new Array<unknown>(count);
    const { items } = this.#budget;
    try {
      for (let index = 0; index < count; index++) values[index] = reader.read();
    } catch (error) {
      if (error instanceof RMIProtocolError || error instanceof RMILimitError) session.link.fail(error);
      throw error;
    }
    this.items = items - this.#budget.items;
    this.depth = reader.deepest;
    return values;
  }

  readOne(start: number): unknown {
    const value = this.read(start, 1)[0];
    this.done();
    return value;
  }

  done(): void {
    const steps = this.#whenDone;
    this.#isDone = true;
    this.#whenDone = this.#waits = undefined;
    runAll(steps);
  }

  discard(): void {
    const undo = this.#undo;
    this.#undo = undefined;
    runAll(undo);
    this.done();
  }

  #readTable(): void {
    const { tokens } = this;
    const session = this.#session;
    const end = tokens.length - 1;
    const length = tokens[end];
    expectOfPeer(isCount(length) && length < end, "reference table");

    let readers: Map<Extension, EntryReader> | undefined;
    let position = end - length;
    const next = (): Token => {
      expectOfPeer(position < end, "reference table");
      return tokens[position++];
    };
    while (position < end) {
      const kind = next();
      const isCore = kind === EXPORTED || kind === RECEIVERS_OWN || kind === SENDERS_ROOT || kind === REPEATED;
      const extension = isCore ? undefined : session.extension(({ entries }) => entries?.includes(kind as number));
      expectOfPeer(isCount(kind) && (isCore || extension), "reference table");
      if ((this.#budget.items -= entryCost(kind)) < 0) {
        const { maxItems } = session.limits;
        throw limitError("maxItems", maxItems - this.#budget.items, maxItems);
      }
      const references = (this.#references = appended(this.#references, undefined));
      const index = references.length - 1;
      if (extension) {
        this.kinds = appended(this.kinds, kind);
        if (!readers?.has(extension)) (readers ??= new Map()).set(extension, extension.accept!(this));
      }
      try {
        references[index] = extension ? readers!.get(extension)!(kind, next) : this.#entry(kind, next, index);
      } catch (error) {
        if (error instanceof RMIProtocolError || !(error instanceof RMIError)) throw error;
        // The rest of the table must still be counted.
        this.#failure ??= error;
      }
    }
  }

  #entry(kind: number, next: () => Token, index: number): unknown {
    const session = this.#session;
    if (kind === SENDERS_ROOT) return session.rootIn(this.scope);
    const id = next();
    if (kind === EXPORTED) {
      const proxy = session.imports.arrive(id, next(), this.scope);
      this.onDiscard(() => release(proxy));
      return proxy;
    }
    if (kind === REPEATED) {
      expectOfPeer(isCount(id) && id < index, "reference table");
      return this.#references![id];
    }
    const isRoot = typeof id === "string" && (id === DEFAULT_SCOPE || resolveTarget(session, id));
    const entry = session.exports.get(id);
    if (entry) this.#exports = appended(this.#exports, entry);
    const object = isRoot && session.servesRoot && !session.rootRevoked ? session.root : entry?.object;
    if (!object) throw missingExport(session, id);
    return object;
  }
}

function detachBytes(tokens: Token[]): void {
  for (let index = 0; index < tokens.length; index++) {
    const token = tokens[index];
    if (isBytes(token) && token.length < token.buffer.byteLength) tokens[index] = copyBytes(token);
  }
}
