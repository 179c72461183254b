import { expectOfPeer } from "../errors.js";
import { MAX_SCOPES, MAX_SCOPE_NAME, boundError } from "../limits.js";
import type { Export } from "./exports.js";
import { Handle, type CallOptions, type MethodKey } from "./handle.js";
import type { ImportTable } from "./imports.js";

/** The session, as its objects see it. */
export interface ScopeHost {
  readonly imports: ImportTable;
  /** The same for every session of one connection. */
  readonly location: object;
  /** Why the session ended, once it has. */
  readonly failure: Error | undefined;
  call(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined;
  /** For an error that has no caller to go to. */
  report(error: unknown): void;
  /** Tells the peer that this side now holds the scope, or no longer does. */
  announceScope(key: string, held: boolean): void;
  /** Frees everything in a scope that has closed. */
  emptyScope(scope: Scope): void;
}

export const DEFAULT_SCOPE = "";

/** References that are freed together. An object has one id and one proxy in each. */
export class Scope {
  holds = 0;
  heldByPeer = false;
  closed = false;
  exported: Map<object, Export> | undefined;
  /** Not kept for the default scope, which ends only with its session. */
  imported: Set<Handle> | undefined;
  /** The peer's root in this scope. It is not counted, and its proxy lives as long as the scope. */
  rootHandle: Handle;
  root: object | undefined;

  constructor(
    readonly host: ScopeHost,
    readonly key: string,
  ) {
    this.rootHandle = new Handle(this, key);
  }
}

/** A session's scopes. One stays open while either side holds it. */
export class ScopeTable {
  readonly default: Scope;
  #others: Map<string, Scope> | undefined;
  #heldHere = 0;
  #heldByPeer = 0;

  constructor(host: ScopeHost) {
    this.default = new Scope(host, DEFAULT_SCOPE);
  }

  *[Symbol.iterator](): Iterator<Scope> {
    yield this.default;
    if (this.#others) yield* this.#others.values();
  }

  get(key: string): Scope | undefined {
    return key === DEFAULT_SCOPE ? this.default : this.#others?.get(key);
  }

  /** A scope for what arrives for one that is gone. */
  closedScope(): Scope {
    return Object.assign(new Scope(this.default.host, "closed"), { closed: true });
  }

  hold(key: string, holds = 1): Scope {
    if (!this.get(key)?.holds) {
      if (this.#heldHere >= MAX_SCOPES) throw boundError("The number of open scopes", MAX_SCOPES + 1, MAX_SCOPES);
      this.#heldHere++;
      this.default.host.announceScope(key, true);
    }
    const scope = this.#open(key);
    scope.holds += holds;
    return scope;
  }

  letGo(key: string): void {
    const scope = this.get(key)!;
    if (--scope.holds > 0) return;
    this.#heldHere--;
    scope.host.announceScope(key, false);
    this.#closeIfUnheld(scope);
  }

  setHeldByPeer(key: unknown, held: unknown): void {
    expectOfPeer(typeof key === "string" && key && key.length <= MAX_SCOPE_NAME + 1, "scope");
    const scope = this.#open(key);
    expectOfPeer(held === !scope.heldByPeer, "scope");
    scope.heldByPeer = held;
    this.#heldByPeer += held ? 1 : -1;
    if (this.#heldByPeer > MAX_SCOPES) throw boundError("The number of open scopes", this.#heldByPeer, MAX_SCOPES);
    this.#closeIfUnheld(scope);
  }

  #open(key: string): Scope {
    let scope = this.get(key);
    if (!scope) (this.#others ??= new Map()).set(key, (scope = new Scope(this.default.host, key)));
    return scope;
  }

  #closeIfUnheld(scope: Scope): void {
    if (scope.holds > 0 || scope.heldByPeer) return;
    this.#others!.delete(scope.key);
    scope.closed = true;
    scope.host.emptyScope(scope);
  }
}
