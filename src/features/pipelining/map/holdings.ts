import { RMIResourceUnavailableError, RMITransferError } from "../../../base/errors.js";
import { isObject, liveKindOf } from "../../../base/kinds.js";
import { limitError } from "../../../base/limits.js";
import type { CompositeCall } from "./composite-call.js";
import { isSingleUse } from "../../../calls/deferred-call.js";
import { revokedError } from "../../../calls/inbound.js";
import type { SessionContext } from "../../../calls/feature.js";
import type { Callee, Inbound } from "../../../calls/served-call.js";
import { retain } from "../../../objects/pins.js";
import { release } from "../../../objects/proxy.js";
import { handleOf, type Export } from "../../../objects/references.js";
import { isByReference } from "../../../objects/remote-object.js";
import { snapshotOf, isBuiltByRead } from "../../../values/snapshot.js";
import { findCallee } from "../callee.js";
import { follow } from "../follow.js";
import type { Allowance } from "./allowance.js";

/** The memory that holding a reference takes, without its object. */
const REFERENCE_BYTES = 200;

/**
 * The values that a map works on. Each is a copy of what would have been sent, so the map reaches exactly what the
 * caller could have reached by waiting. No method ever gets one of these copies.
 */
export class Holdings {
  readonly #session: SessionContext;
  readonly #call: CompositeCall;
  readonly #allowance: Allowance;
  /** Each reference has an export entry if sending it would have exported it. */
  readonly #references = new Map<unknown, Export | undefined>();
  /** The streams and promises that the map's calls have returned. They must be ended unless they are sent. */
  readonly #unsent = new Set<object>();

  constructor(session: SessionContext, call: CompositeCall, allowance: Allowance) {
    this.#session = session;
    this.#call = call;
    this.#allowance = allowance;
  }

  /** Takes a copy of a value that the peer could name, or of the result of one of the map's calls. */
  keep(value: unknown, isResult: boolean): unknown {
    if (typeof value === "number") return value;
    const snapshot = snapshotOf(value, this.#session, "result");
    const added = [...new Set(snapshot.references)].filter((reference) => !this.#references.has(reference));
    const { maxReferences } = this.#session.sendLimits;
    const count = this.#references.size + added.length;
    if (count > maxReferences) throw limitError("maxReferences", count, maxReferences);
    this.#allowance.spend(0, snapshot.weight + REFERENCE_BYTES * added.length);
    const copy = snapshot.sealed();
    for (const reference of added) this.#hold(reference, isResult);
    return copy;
  }

  isHeld(value: unknown): boolean {
    return this.#references.has(value);
  }

  isOpaque(value: unknown): boolean {
    return this.isHeld(value) || isBuiltByRead(value);
  }

  at(value: unknown, path: readonly unknown[]): unknown {
    return follow(value, path, (part) => this.isOpaque(part));
  }

  find(start: unknown, path: readonly unknown[], method: string | null): Callee {
    const reachable = {
      at: (keys: readonly unknown[]) => this.at(start, keys),
      isReference: (value: unknown) => this.isHeld(value),
      exportOf: (reference: object) => this.#exportOf(reference),
    };
    return findCallee(this.#session, reachable, path, method);
  }

  /** Makes a separate copy for a method, equal to what the peer would have sent back. */
  argument(value: unknown, message: Inbound): unknown {
    if (typeof value === "string") this.#allowance.spend(0, value.length);
    if (!isObject(value)) return value;
    const snapshot = snapshotOf(value, this.#session, "a pending result");
    const { items, weight, references } = snapshot;
    this.#allowance.spend(items, weight);
    message.charge.add(weight);
    for (const reference of references) {
      if (isSingleUse(reference)) throw new RMITransferError("a stream cannot be an argument of a call in a map");
      this.#exportOf(reference);
      // Each method may release the peer's object, as if it had arrived for that call alone.
      const isPeers = handleOf(reference)?.scope.host === this.#session;
      if (isPeers && retain(reference)) message.onDiscard(() => release(reference));
    }
    return snapshot.read(this.#session);
  }

  /** Prepares the map's result for sending. Throws if it holds a reference that has been revoked. */
  handOver(result: unknown): void {
    const anyRevoked = this.#session.rootRevoked || [...this.#references.values()].some((entry) => entry?.revoked);
    if (!anyRevoked && this.#unsent.size === 0) return;
    const { references } = snapshotOf(result, this.#session, "result");
    for (const reference of references) this.#exportOf(reference);
    for (const reference of references) this.#unsent.delete(reference);
  }

  release(): void {
    for (const value of this.#unsent) this.#session.dropUnsent(value);
    for (const entry of this.#references.values()) if (entry) this.#session.exports.unuse(entry);
    this.#unsent.clear();
    this.#references.clear();
  }

  #hold(reference: object, isResult: boolean): void {
    const { scope } = this.#call;
    const handle = handleOf(reference);
    const object = handle?.proxy ?? reference;
    const kind = isByReference(reference) ? undefined : liveKindOf(reference);
    const isExport = !kind && object !== this.#session.root && handle?.scope.host !== scope.host;
    this.#references.set(reference, isExport ? this.#session.exports.hold(object, scope) : undefined);
    if (!kind || !isResult) return;
    this.#unsent.add(reference);
    // Nothing listens to it until the map ends, and a failure without a listener ends a Node process.
    this.#session.protect(reference);
  }

  #exportOf(reference: object): Export | undefined {
    if (this.#call.scope.closed) throw new RMIResourceUnavailableError("its scope is closed");
    const entry = this.#references.get(reference);
    const isRoot = (handleOf(reference)?.proxy ?? reference) === this.#session.root;
    if (entry?.revoked || (isRoot && this.#session.rootRevoked)) throw revokedError();
    return entry;
  }
}
