import { shared } from "../base/copies.js";
import {
  RMIIOFailureError,
  RMIResourceUnavailableError,
  expectOfPeer,
  withoutStack,
  type RMIError,
} from "../base/errors.js";
import { TABLES, type Account } from "../base/ledger.js";
import { lowerLimits, type Limits } from "../base/limits.js";
import type { Answered, CallOwner, Extension, Feature, SessionContext, Thrower } from "../calls/feature.js";
import { InboundMessage, closedScope } from "../calls/inbound.js";
import { Incoming } from "../calls/incoming.js";
import { post } from "../calls/outbound.js";
import { Outgoing } from "../calls/outgoing.js";
import type { ErrorPolicy, SessionPolicy } from "../calls/policy.js";
import type { Inbound } from "../calls/served-call.js";
import { publicError } from "../calls/thrown.js";
import { dropUnsent, protect } from "../calls/unsent.js";
import type { Greeting, PeerFlags } from "../link/handshake.js";
import type { LinkHandler } from "../link/link.js";
import * as P from "../link/protocol.js";
import type { LinkFactory, SessionLink, WiredLink } from "../link/session-link.js";
import type { Ending } from "../link/wire.js";
import { takeRequest } from "../objects/collector.js";
import { stubs, type Description } from "../objects/contracts.js";
import { describe, readDescription } from "../objects/description.js";
import { countExport, uncountExport } from "../objects/export-counts.js";
import { ExportTable } from "../objects/exports.js";
import { ImportTable, weighClass } from "../objects/imports.js";
import { unwrapPending } from "../objects/pending-result.js";
import { changeClass, createProxy } from "../objects/proxy.js";
import { DEFAULT_SCOPE, Scope, handleOf, type RemoteClass, type ScopeHost } from "../objects/references.js";
import { isReference, remote } from "../objects/remote-object.js";
import type { ClassResolver } from "../values/classes.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { Closing } from "./closing.js";
import { DefaultPolicy } from "./default-policy.js";
import { agreedFlags } from "./flags.js";

/** What outlasts a session, and is told what happens to it. */
export interface SessionOwner<Link extends SessionLink = WiredLink> extends CallOwner {
  /** Whether the connection is closing or closed, for good. */
  readonly finished: boolean;
  report(error: unknown): void;
  /** A control message has arrived that is not the link's own. */
  sessionControl?(session: Session<Link>, message: Token[], budget: Budget): void;
  sessionReady?(): void;
  sessionStale?(session: Session<Link>): void;
  sessionInterrupted?(error: RMIError): void;
  sessionClosing?(session: Session<Link>, retry: boolean): void;
  sessionEnded?(session: Session<Link>, ending: Ending): void;
}

/** The parts in which the sessions of a client, of a server and of an HTTP request differ. */
export interface SessionParts<Link extends SessionLink = WiredLink> {
  /** Milliseconds for which the session outlives its socket. */
  readonly resumeWindow: number;
  readonly createLink: LinkFactory<Link>;
  createPolicy?(session: Session<Link>): SessionPolicy;
}

/** All the sessions of this process that have not ended, for `revoke` and for requests to collect. */
export const liveSessions = shared("sessions.2", new Set<Session<SessionLink>>());

/**
 * One lifetime of references and calls. It survives a resume, and a connection may have one after another. It passes
 * each message from its link to the calls, to the tables, or to the extension of the feature that has registered it.
 */
export class Session<Link extends SessionLink = WiredLink> implements SessionContext, LinkHandler {
  readonly link: Link;
  readonly policy: SessionPolicy;
  readonly account: Account;
  readonly peer: PeerFlags;
  /** This side's own limits, and those that it sends within. */
  readonly limits: Limits;
  readonly sendLimits: Limits;
  readonly exports: ExportTable = new ExportTable(this);
  readonly imports: ImportTable = new ImportTable(this);
  readonly outgoing: Outgoing = new Outgoing(this);
  readonly incoming: Incoming = new Incoming(this);
  readonly defaultScope: Scope = new Scope(this, DEFAULT_SCOPE);
  root: object | undefined;
  rootDescription: Description | undefined;
  rootRevoked = false;
  servesRoot = false;
  /** Whether the peer has finished setting the connection up. */
  peerReady: boolean;
  closing: Closing | undefined;
  retired = false;
  failure: RMIError | undefined;
  /** By the name of their feature. Most sessions open none, and a server may have a great many sessions. */
  extensions: Map<string, Extension> | undefined;
  /** Null for a function, and absent if the peer has no root. */
  readonly #peerRoot: RemoteClass | null | undefined;

  // For the reader and the writer of values.
  readonly resolver: ClassResolver;
  readonly exposeStacks: boolean;
  readonly autoRemote: boolean;
  readonly allowRegExp: boolean | undefined;
  readonly maskError: ErrorPolicy["mask"];
  readonly peerResizes: boolean | undefined;
  readonly peerDecimals: boolean | undefined;
  readonly isReference: SessionContext["isReference"] = isReference;
  readonly unwrap: SessionContext["unwrap"] = unwrapPending;

  /** Throws if the peer's root is not the stub that was asked for. */
  constructor(
    readonly owner: SessionOwner<Link>,
    greeting: Greeting,
    parts: SessionParts<Link>,
  ) {
    const { limits, heartbeat, resolver, exposeStacks = false, autoRemote = false, allowRegExp, stub } = owner.options;
    const peer = (this.peer = agreedFlags(owner, greeting));
    this.policy = parts.createPolicy?.(this) ?? new DefaultPolicy(this);
    const account = (this.account = this.policy.account);
    this.limits = limits;
    const sendLimits = (this.sendLimits = lowerLimits(limits, greeting.limits));
    this.resolver = resolver;
    this.exposeStacks = exposeStacks;
    this.autoRemote = autoRemote;
    this.allowRegExp = allowRegExp;
    this.maskError = this.policy.errors?.mask;
    this.peerResizes = peer.resizes;
    this.peerDecimals = peer.decimals;
    for (const feature of owner.features) Object.assign(this, feature.codecs?.(peer));
    this.peerReady = greeting.preparing !== true;
    this.#peerRoot = greeting.root && readDescription(greeting.root);
    if (stub) stubs.get(stub)!.checkRoot(this.#peerRoot?.stubs);
    if (greeting.root) account.charge(TABLES, weighClass(greeting.root));
    this.link = parts.createLink(this, { limits, sendLimits, heartbeat, resumeWindow: parts.resumeWindow, account });
    liveSessions.add(this);
  }

  get over(): boolean {
    return this.failure !== undefined || this.closing !== undefined;
  }

  /** Whether no call is in flight, in either direction. */
  get idle(): boolean {
    return this.outgoing.size === 0 && this.incoming.active === 0;
  }

  /** Whether an extension has work that closing must wait for. */
  get busy(): boolean {
    return [...this.#extensions()].some(({ busy }) => busy);
  }

  // For the garbage collector.

  get promptsCollections(): boolean {
    return this.owner.options.promptCollections !== false;
  }

  get hasUntrustedPeer(): boolean {
    return this.owner.options.profile === "public";
  }

  get restsWhenIdle(): boolean {
    return this.owner.options.heartbeat.interval === Infinity;
  }

  // Extensions.

  extension(test: (feature: Feature) => unknown): Extension | undefined {
    const feature = this.owner.features.find(test);
    if (!feature) return undefined;
    let extension = (this.extensions ??= new Map<string, Extension>()).get(feature.name);
    if (!extension) this.extensions.set(feature.name, (extension = feature.open!(this)));
    return extension;
  }

  #extensions(): Iterable<Extension> {
    return this.extensions?.values() ?? [];
  }

  scopeClosed(scope: Scope): void {
    for (const extension of this.#extensions()) extension.scopeClosed?.(scope);
  }

  /** Takes over what the program held in the session before: the proxy of the root, and what the extensions hand over. */
  succeed(earlier: Session<Link>): void {
    this.adoptRoot(earlier.defaultScope, this.defaultScope);
    earlier.extensions?.forEach((old, name) => old.handOver?.(this.extension((feature) => feature.name === name)!));
  }

  // The roots.

  setRoot(root: object | undefined): void {
    if (!root) return;
    this.root = remote(handleOf(root)?.proxy ?? root);
    this.rootDescription = describe(root);
    countExport(this.root, this);
    if (this.failure) uncountExport(this.root, this);
  }

  rootIn(scope: Scope): object | undefined {
    if (this.#peerRoot === undefined || scope.root) return scope.root;
    const remoteClass = (scope.rootHandle.remoteClass = this.#peerRoot ?? undefined);
    const prototype = this.imports.prototypeFor(remoteClass, this.owner.options.stub);
    return (scope.root = createProxy(scope.rootHandle, prototype));
  }

  adoptRoot({ rootHandle, root }: Scope, scope: Scope): void {
    rootHandle.scope = scope;
    Object.assign(scope, { rootHandle, root });
    if (!root || !this.#peerRoot || typeof root === "function") return;
    changeClass(rootHandle, this.#peerRoot, this.owner.options.stub);
  }

  // Closing.

  refusal(isLasting: boolean, oneWay: boolean | undefined): RMIError | undefined {
    const ofLink = this.link.refusal?.();
    if (ofLink) return ofLink;
    // While closing, only a call that is being served may still call back. A one-way call does not delay the close.
    const isOpen = !this.closing || this.incoming.active > 0 || (oneWay && this.retired && !this.idle);
    if (!this.failure && (this.peerReady || !isLasting) && isOpen) return undefined;
    if (this.owner.finished)
      return new RMIResourceUnavailableError("the connection is closed", { cause: this.failure?.cause });
    if (this.failure && !isLasting) {
      return new RMIResourceUnavailableError(
        'the proxy\'s session is gone. Fetch the object again on "session", or with keep()',
      );
    }
    return new RMIIOFailureError("the connection is down, and is reconnecting", { cause: this.failure });
  }

  /** Lets the calls in flight finish, and then ends. `retry` says whether the client should connect again. */
  close(retry: boolean, reason?: string): void {
    if (this.failure) return;
    // Without a socket there is nothing to wait for, except a resume that delivers one-way calls.
    if (!this.link.connected && (retry || !this.outgoing.hasUnsentOneWay)) return this.link.end({ retry });
    this.#startClosing(retry, !retry).ask(retry, reason);
  }

  #startClosing(retry: boolean, isOwnClose: boolean): Closing {
    const closing = (this.closing ??= new Closing(this));
    if (isOwnClose) closing.limit(this.owner.options.closeTimeout);
    closing.retry &&= retry;
    this.owner.sessionClosing?.(this, closing.retry);
    return closing;
  }

  checkIdle(): void {
    this.closing?.checkIdle();
  }

  // What features and proxies may ask for.

  writer(header: Token[]): ValueWriter {
    return new ValueWriter(header, this);
  }

  post(writer: ValueWriter, scope: Scope, answered?: Answered): void {
    post(this, writer, scope, answered);
  }

  accept(tokens: Token[], budget: Budget, scope = closedScope(this)): Inbound {
    return new InboundMessage(this, tokens, budget, scope);
  }

  protect(value: unknown): void {
    protect(this, value);
  }

  dropUnsent(value: unknown): void {
    dropUnsent(this, value);
  }

  publicError(error: unknown, thrownBy?: Thrower): unknown {
    return publicError(this, error, thrownBy);
  }

  dependOn(other: ScopeHost): void {
    this.policy.dependOn?.(other);
  }

  report(error: unknown): void {
    this.owner.report(error);
  }

  // For the link.

  get pausing(): boolean {
    return this.policy.paused || this.imports.stalled;
  }

  receive(message: Token[], budget: Budget): boolean {
    const type = message[0];
    if (this.imports.stalled || !this.policy.mayDeliver(type === P.CALL)) return false;
    if (type === P.CALL) {
      if (this.link.congested) return false;
      this.incoming.receive(message, budget);
      return true;
    }
    // Other messages are answered too, with releases and credit, so they also wait for a peer that does not read.
    const { maxBufferedBytes, maxMessageBytes } = this.sendLimits;
    if (this.link.buffered > 2 * maxBufferedBytes + maxMessageBytes) return false;
    if (type === P.RETURN || type === P.THROW || type === P.FAIL) this.outgoing.receive(message, budget);
    else this.#receiveOther(message, budget);
    return true;
  }

  control(message: Token[], budget: Budget): void {
    expectOfPeer(this.owner.sessionControl !== undefined, "control message");
    this.owner.sessionControl(this, message, budget);
  }

  beforeFlush(): boolean {
    this.imports.flushReleases();
    return !this.policy.holdsReplies();
  }

  capacityFreed(): void {
    if (this.extensions) for (const extension of this.extensions.values()) extension.capacityFreed?.();
  }

  interrupted(error: RMIError): void {
    if (this.closing) this.link.end({ error, retry: this.closing.retry });
    else this.owner.sessionInterrupted?.(error);
  }

  ended({ error, retry, peerReason = this.closing?.peerReason }: Ending): void {
    const ending = { error, retry: retry && this.closing?.retry !== false, peerReason };
    // Running methods get it as their signal's reason, and may cancel calls of their own with it, which may have run.
    const outcome = "unknown";
    const failure = (this.failure =
      error || ending.retry
        ? new RMIIOFailureError(`the session is lost: ${error?.message ?? "the peer has gone away"}`, {
            cause: error,
            outcome,
          })
        : withoutStack(() => new RMIResourceUnavailableError("the connection is closed", { outcome })));
    liveSessions.delete(this);
    this.closing?.stop();
    this.closing = undefined;
    this.outgoing.failAll(failure);
    this.owner.sessionEnded?.(this, ending);
    this.imports.clear();
    this.incoming.abortAll(failure);
    for (const extension of this.#extensions()) extension.sessionEnded?.(failure);
    this.exports.removeAllIn(this.defaultScope);
    if (this.root) uncountExport(this.root, this);
    if (this.incoming.active === 0) this.account.close();
  }

  #receiveOther(message: Token[], budget: Budget): void {
    const [type, operand, reason] = message;
    this.owner.observer?.notify("message", message);
    switch (type) {
      case P.RELEASE:
        for (let index = 1; index < message.length; index += 2)
          this.exports.release(message[index], message[index + 1]);
        return;
      case P.CANCEL:
        return this.incoming.cancel(operand);
      case P.DESCRIBE:
        return this.imports.learnClass(message);
      case P.REVOKE:
        return this.imports.revoked(operand);
      case P.COLLECT:
        expectOfPeer(isCount(operand), "message");
        if (!this.promptsCollections || this.imports.size === 0) return;
        this.imports.hurry();
        if (takeRequest() && operand > 0)
          for (const { exports } of liveSessions) exports.askToCollect(operand - 1, this);
        return;
      case P.READY:
        expectOfPeer(!this.peerReady, "handshake");
        this.peerReady = true;
        return this.owner.sessionReady?.();
      case P.CLOSING:
        return this.#startClosing(operand === true, false).peerAsked(reason);
      case P.DRAINED:
        expectOfPeer(this.closing, "message");
        return this.closing.peerAnswered();
      case P.STALE:
        return this.owner.sessionStale?.(this);
    }
    const extension = this.extension(({ messages }) => messages?.includes(type as number));
    expectOfPeer(extension, "message");
    extension.receive!(message, budget);
  }
}
