import { expectOfPeer } from "../../base/errors.js";
import { Latch } from "../../base/latch.js";
import { TABLES } from "../../base/ledger.js";
import { MAX_SCOPES, MAX_SCOPE_NAME, boundError } from "../../base/limits.js";
import type { Extension, SessionContext } from "../../calls/feature.js";
import type { Inbound, Target } from "../../calls/served-call.js";
import { CALL_VARIABLE, SCOPE } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import { DEFAULT_SCOPE, Scope, type MethodKey } from "../../objects/references.js";
import type { Token } from "../../values/tokens.js";
import { findOperation, type Offers } from "./operations.js";

/** The memory of an open scope, with the proxy of the root in it. */
const SCOPE_BYTES = 1000;

/** A scope other than the default one. It stays open while either side holds it. */
class HeldScope extends Scope {
  holds = 0;
  heldByPeer = false;
}

/** A session's scopes, and the operations that are addressed to one. */
export class ScopeTable implements Extension {
  readonly #session: SessionContext;
  readonly #offers: Offers;
  readonly #scopes = new Map<string, HeldScope>();
  #heldHere = 0;
  #heldByPeer = 0;
  /** Opens once the last message to a mailbox that had to wait has been posted. */
  #lastPost: Latch | undefined;

  constructor(session: SessionContext, offers: Offers) {
    this.#session = session;
    this.#offers = offers;
  }

  get(key: string): Scope | undefined {
    return key === DEFAULT_SCOPE ? this.#session.defaultScope : this.#scopes.get(key);
  }

  hold(key: string, holds = 1): Scope {
    if (!this.#scopes.get(key)?.holds) {
      if (this.#heldHere >= MAX_SCOPES) throw boundError("The number of open scopes", MAX_SCOPES + 1, MAX_SCOPES);
      this.#heldHere++;
      this.#announce(key, true);
    }
    const scope = this.#open(key);
    scope.holds += holds;
    return scope;
  }

  letGo(key: string): void {
    const scope = this.#scopes.get(key)!;
    if (--scope.holds > 0) return;
    this.#heldHere--;
    this.#announce(key, false);
    this.#closeIfUnheld(scope);
  }

  /** Takes a SCOPE. */
  receive([, key, held]: Token[]): void {
    expectOfPeer(typeof key === "string" && key && key.length <= MAX_SCOPE_NAME + 1, "scope");
    const scope = this.#open(key);
    // Only named scopes are shared. A peer that held one of this side's own could keep its objects past `close`.
    expectOfPeer(held === !scope.heldByPeer && (key[0] === ":" || scope.holds === 0), "scope");
    scope.heldByPeer = held;
    this.#heldByPeer += held ? 1 : -1;
    if (this.#heldByPeer > MAX_SCOPES) throw boundError("The number of open scopes", this.#heldByPeer, MAX_SCOPES);
    this.#closeIfUnheld(scope);
  }

  resolve(key: number | string, method?: MethodKey): Target | undefined {
    const scope = this.get(key as string);
    if (!scope || typeof method !== "number") return scope && { scope };
    return {
      scope,
      prepare: method === CALL_VARIABLE ? (message) => this.#keepOrder(message) : undefined,
      find: (operation, args) => findOperation(this.#offers, operation, args),
    };
  }

  /** The scopes that the program holds go on in the next session, with the proxies of their roots. */
  handOver(next: this): void {
    for (const scope of this.#scopes.values()) {
      if (scope.holds > 0) next.#session.adoptRoot(scope, next.hold(scope.key, scope.holds));
    }
  }

  sessionEnded(): void {
    for (const scope of this.#scopes.values()) this.#session.exports.removeAllIn(scope);
  }

  /** Messages to mailboxes keep their order, even behind one that waits for a blob. */
  #keepOrder(message: Inbound): void {
    const before = this.#lastPost;
    if (before) message.waitFor(before);
    if (message.ready) return;
    const posted = (this.#lastPost = new Latch());
    // One that is given up early must still keep those behind it from overtaking those before it.
    message.onDone(() => (before?.ready === false ? before.whenReady(() => posted.open()) : posted.open()));
  }

  #announce(key: string, held: boolean): void {
    this.#session.imports.flushReleases();
    this.#session.link.send(plainMessage([SCOPE, key, held]));
  }

  #open(key: string): HeldScope {
    let scope = this.#scopes.get(key);
    if (!scope) {
      this.#scopes.set(key, (scope = new HeldScope(this.#session, key)));
      this.#session.account.charge(TABLES, SCOPE_BYTES);
    }
    return scope;
  }

  #closeIfUnheld(scope: HeldScope): void {
    if (scope.holds > 0 || scope.heldByPeer) return;
    const session = this.#session;
    this.#scopes.delete(scope.key);
    this.#session.account.charge(TABLES, -SCOPE_BYTES);
    scope.closed = true;
    session.scopeClosed(scope);
    for (const handle of scope.imported ?? []) session.imports.drop(handle, "its scope is closed");
    session.exports.removeAllIn(scope);
  }
}
