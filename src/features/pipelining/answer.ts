import {
  RMICallForbiddenError,
  RMIResourceUnavailableError,
  RMITransferError,
  type RMIError,
} from "../../base/errors.js";
import { isBytes, isObject, liveKindOf } from "../../base/kinds.js";
import { Latch } from "../../base/latch.js";
import { KEPT_RESULTS, TABLES } from "../../base/ledger.js";
import { boundError, limitError } from "../../base/limits.js";
import { copyBytes } from "../../base/platform.js";
import { isSingleUse } from "../../calls/deferred-call.js";
import { revokedError } from "../../calls/inbound.js";
import type { SessionContext } from "../../calls/feature.js";
import { Reply, type Callee, type Inbound, type Target } from "../../calls/served-call.js";
import { CALL, FAIL, RETURN } from "../../link/protocol.js";
import { handleOf, type Export, type MethodKey, type Scope } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import { withhold } from "../../values/byte-pool.js";
import { ValueReader } from "../../values/reader.js";
import { isBuiltByRead, type Written } from "../../values/snapshot.js";
import { weighValues, type Token } from "../../values/tokens.js";
import { findCallee, type Reachable } from "./callee.js";
import { follow } from "./follow.js";

/** What the copies for one message may still count against maxItems, and the memory that they take. */
export interface Copies {
  items: number;
  weight: number;
}

/** Only these fields are kept, because the whole writer also holds the method's own value. */
type Sent = Pick<Written, "tokens" | "references">;

function weighPrimitive(value: unknown): number {
  if (typeof value === "bigint") return value.toString(16).length;
  return typeof value === "string" ? weighValues([value], 0) : 0;
}

/**
 * A result that is kept for pipelined calls. They see a copy of what was sent, not the method's own value, so they
 * reach exactly what the caller could have reached by waiting.
 */
export class Answer implements Target, Reachable {
  readonly hasPath = true;
  readonly #session: SessionContext;
  readonly #settled = new Latch();
  #reply: Sent | Reply | undefined;
  /** Counts the caller, until it sends FORGET, and each message that has yet to use the result. */
  #users = 1;
  /** While calls wait, the result's exports are pinned, because the caller may release them before those calls start. */
  #waitingCalls = 0;
  #pinned: Map<object, Export> | undefined;
  #weight = 0;
  #copiedWeight = 0;
  /** No method gets this copy. Otherwise the next call could read what a method has added to it. */
  #copy: { value: unknown; references: Set<unknown> } | undefined;

  constructor(
    session: SessionContext,
    readonly id: number,
    readonly scope: Scope,
  ) {
    this.#session = session;
  }

  /** The calls that wait for the result must end even if no reply was sent, or their targets would stay in use. */
  settle(reply: Reply): void {
    const { type, sent } = reply;
    if (!sent) this.#reply = new Reply(FAIL, this.#session.failure);
    else this.#reply = type === RETURN ? { tokens: sent.tokens, references: sent.references } : reply.copy();
    const refusal = sent && this.#users > 0 && this.#keep(sent);
    if (refusal) this.#reply = new Reply(FAIL, refusal);
    this.#settled.open();
  }

  /** Makes a message wait for the result, which stays until that message is done with it. */
  prepare(message: Inbound): void {
    const isCall = message.tokens[0] === CALL;
    this.#users++;
    if (isCall && this.#waitingCalls++ === 0) this.#pin();
    message.waitFor(this.#settled);
    message.onDone(() => {
      if (isCall && --this.#waitingCalls === 0) this.#unpin();
      this.letGo();
    });
  }

  letGo(): void {
    if (--this.#users > 0) return;
    this.#session.account.charge(KEPT_RESULTS, -this.#weight);
    if (this.#copy) this.#session.account.charge(TABLES, -this.#weight);
  }

  /** What a pipelined call reaches in the result. */
  find(key: MethodKey, _args: unknown[], path: unknown): Callee {
    if (!Array.isArray(path)) throw new RMICallForbiddenError("a pipelined call needs a path");
    return findCallee(this.#session, this, path, key);
  }

  /** Copies a part of the result, for use as an argument. */
  copyAt(path: readonly unknown[], copies: Copies): unknown {
    const value = this.at(path);
    const { maxItems, maxBufferedBytes } = this.#session.limits;
    // A peer can request a copy with a few bytes, so copies are limited for each message and for each result.
    const copied = Math.max(copies.weight, isObject(value) ? this.#copiedWeight : 0);
    if (copied > 2 * maxBufferedBytes) {
      throw boundError("Twice limits.maxBufferedBytes, for copies of a pending result,", copied, 2 * maxBufferedBytes);
    }
    if (!isObject(value)) {
      // Nothing is copied, but the call may hold it for longer than the result is kept.
      copies.weight += weighPrimitive(value);
      return value;
    }
    const { tokens, references, items } = this.#session.writer([0]).write(value, "a pending result").finish();
    const weight = weighValues(tokens, items - tokens.length);
    copies.weight += weight;
    this.#copiedWeight += weight;
    if ((copies.items -= items) < 0) throw limitError("maxItems", maxItems - copies.items, maxItems);
    for (const reference of references ?? []) {
      if (isByReference(reference) || !liveKindOf(reference)) this.exportOf(reference);
      else if (isSingleUse(reference)) {
        throw new RMITransferError("a stream in a pending result is on its way to the caller; await it first");
      }
    }
    return this.#read(tokens, 1, references);
  }

  /** Returns the refusal, if it does not fit. */
  #keep({ tokens, items }: Written): RMIError | undefined {
    const { account, limits } = this.#session;
    const held = account.held(KEPT_RESULTS);
    const most = 2 * limits.maxBufferedBytes;
    if (held > most) return boundError("Twice limits.maxBufferedBytes, for kept results,", held, most);
    const weight = weighValues(tokens, items - tokens.length);
    const refusal = account.refusal(weight);
    if (refusal) return refusal;
    account.charge(KEPT_RESULTS, (this.#weight = weight));
    // The kept tokens outlive the frame.
    for (const token of tokens) if (isBytes(token)) withhold(token);
    if (this.#waitingCalls > 0) this.#pin();
    return undefined;
  }

  #pin(): void {
    for (const reference of (this.#reply as Sent | undefined)?.references ?? []) {
      const object = handleOf(reference)?.proxy ?? reference;
      const entry = this.scope.exported?.get(object);
      if (!entry || this.#pinned?.has(object)) continue;
      (this.#pinned ??= new Map()).set(object, entry);
      entry.users++;
    }
  }

  #unpin(): void {
    const pinned = this.#pinned;
    this.#pinned = undefined;
    pinned?.forEach((entry) => this.#session.exports.unuse(entry));
  }

  #read(tokens: Token[], start: number, references: readonly object[] | undefined): unknown {
    const { resolver, fetchCodec } = this.#session;
    const context = { limits: this.#session.sendLimits, resolver, fetchCodec };
    return new ValueReader(tokens, start, context, { items: Infinity }, references).read();
  }

  isReference(value: unknown): boolean {
    return this.#copy!.references.has(value);
  }

  at(path: readonly unknown[]): unknown {
    const reply = this.#reply!;
    if (reply instanceof Reply) throw reply;
    if (!this.#copy) {
      const tokens = reply.tokens.map((token) => (isBytes(token) ? copyBytes(token) : token));
      this.#copy = { value: this.#read(tokens, 2, reply.references), references: new Set(reply.references) };
      // This is not charged to the kept results, so that the caller can predict that limit from what it was sent.
      if (this.#users > 0) this.#session.account.charge(TABLES, this.#weight);
    }
    return follow(this.#copy.value, path, (value) => this.isReference(value) || isBuiltByRead(value));
  }

  /** The export of a reference in the result, if it has one. */
  exportOf(reference: object): Export | undefined {
    const { scope } = this;
    if (scope.closed) throw new RMIResourceUnavailableError("its scope is closed");
    const handle = handleOf(reference);
    const object = handle?.proxy ?? reference;
    const entry = this.#pinned?.get(object) ?? scope.exported?.get(object);
    const isRoot = object === this.#session.root;
    if (entry?.revoked || (isRoot && this.#session.rootRevoked)) throw revokedError();
    if (entry || isRoot || handle?.scope.host === scope.host) return entry;
    throw new RMIResourceUnavailableError("the object was released");
  }
}
