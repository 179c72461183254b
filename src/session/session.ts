import { shared } from "../base/copies.js";
import * as P from "../link/protocol.js";
import { RMIIOFailureError, RMIResourceUnavailableError, expectOfPeer, type RMIError } from "../base/errors.js";
import { Account, TABLES } from "../base/ledger.js";
import { lowerLimits, type Limits } from "../base/limits.js";
import type { CallContext, CallOwner } from "../calls/context.js";
import { InboundMessage, closedScope } from "../calls/inbound.js";
import { Incoming } from "../calls/incoming.js";
import { post } from "../calls/outbound.js";
import { Outgoing } from "../calls/outgoing.js";
import { unwrapPending } from "../calls/pending.js";
import { roomForMessage } from "../calls/routes.js";
import type { Constructible, Inbound, ObjectPort, Room, RoomName, Rooms, Turn } from "../calls/seams.js";
import type { ErrorPolicy, Supervisor } from "../calls/supervisor.js";
import { publicError } from "../calls/thrown.js";
import { dropUnsent } from "../calls/unsent.js";
import type { Greeting } from "../link/handshake.js";
import { Link, type LinkHandler } from "../link/link.js";
import type { Ending } from "../link/wire.js";
import { takeRequest } from "../objects/collector.js";
import { stubs, type Description } from "../objects/contracts.js";
import { describe, readDescription } from "../objects/description.js";
import { ExportTable, addHolder, removeHolder } from "../objects/exports.js";
import { ImportTable, weighClass } from "../objects/imports.js";
import { createProxy } from "../objects/proxy.js";
import { DEFAULT_SCOPE, Scope, handleOf, type RemoteClass } from "../objects/references.js";
import { isReference, remote } from "../objects/remote-object.js";
import type { ClassResolver, FetchCodec } from "../values/classes.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { absentRoom } from "./absent-room.js";
import { Closing } from "./closing.js";
import { Pacing } from "./pacing.js";
import type { SessionSettings } from "./settings.js";

/** What outlasts a session. */
export interface SessionOwner extends CallOwner {
  readonly options: SessionSettings;
  /** Whether the connection is closing or closed, for good. */
  readonly finished: boolean;
  readonly holder: (CallOwner["holder"] & { flush(): void }) | undefined;
  variable(name: unknown): unknown;
  report(error: unknown): void;
  sessionControl(session: Session, message: Token[], budget: Budget): void;
  sessionReady(): void;
  sessionStale(session: Session): void;
  sessionInterrupted(error: RMIError): void;
  sessionClosing(session: Session, retry: boolean): void;
  sessionEnded(session: Session, ending: Ending): void;
}

/** For `revoke`, and for requests to collect. Their heartbeats keep them alive anyway. */
export const liveSessions = shared("sessions.1", new Set<Session>());

/**
 * One lifetime of references and calls. It survives a resume; a connection may have one after another. It routes
 * messages to the calls and to the features' rooms, and is the port through which those reach the core.
 */
export class Session implements CallContext, ObjectPort, LinkHandler {
  readonly link: Link;
  readonly account: Account;
  readonly limits: Limits;
  readonly sendLimits: Limits;
  readonly resolver: ClassResolver;
  readonly exposeStacks: boolean;
  readonly autoRemote: boolean;
  readonly exports = new ExportTable(this);
  readonly imports: ImportTable = new ImportTable(this);
  readonly outgoing: Outgoing = new Outgoing(this);
  readonly incoming = new Incoming(this);
  readonly defaultScope: Scope = new Scope(this, DEFAULT_SCOPE);
  root: object | undefined;
  rootDescription: Description | undefined;
  failure: RMIError | undefined;
  /** Whether this side, and the peer, have finished setting up. */
  servesRoot = false;
  peerReady: boolean;
  closing: Closing | undefined;
  /** Whether it only finishes its calls, while the connection goes on in another. */
  retired = false;
  rootRevoked = false;
  readonly peerPipelines: boolean;
  readonly peerMaps: boolean;
  readonly peerRevokes: boolean;
  readonly peerKeeps: boolean;
  readonly peerFetches: boolean;
  readonly peerResizes: boolean;
  readonly peerDecimals: boolean;
  readonly asksToCollect: boolean;
  /** Those that are open. Most sessions use none, and a server may hold a great many. */
  rooms: Partial<Rooms> | undefined;
  /** Null for a function, and absent if the peer has no root. */
  readonly #peerRoot: RemoteClass | null | undefined;
  #pacing: Pacing | undefined;

  /** Throws if the peer's root is not the stub that was asked for. */
  constructor(
    readonly owner: SessionOwner,
    greeting: Greeting,
    resumeWindow: number,
    readonly supervisor?: Supervisor,
  ) {
    const { limits, heartbeat, resolver, exposeStacks = false, autoRemote = false, stub } = owner.options;
    const account = (this.account = supervisor?.account ?? new Account());
    this.limits = limits;
    this.sendLimits = lowerLimits(limits, greeting.limits);
    this.resolver = resolver;
    this.exposeStacks = exposeStacks;
    this.autoRemote = autoRemote;
    this.peerReady = greeting.preparing !== true;
    this.peerPipelines = greeting.pipelines === true;
    this.peerFetches = greeting.fetches === true;
    this.peerResizes = greeting.resizes === true;
    this.peerDecimals = greeting.decimals === true;
    this.peerMaps = greeting.maps === true;
    this.peerRevokes = greeting.revokes === true;
    this.peerKeeps = greeting.keeps === true;
    this.asksToCollect = greeting.collects === true && this.promptsCollections;
    this.#peerRoot = greeting.root && readDescription(greeting.root);
    if (stub) stubs.get(stub)!.checkRoot(this.#peerRoot?.stubs);
    if (greeting.root) account.charge(TABLES, weighClass(greeting.root));
    this.link = new Link(this, { limits, sendLimits: this.sendLimits, heartbeat, resumeWindow, account });
    liveSessions.add(this);
  }

  get location(): object {
    return this.owner;
  }

  get turn(): Turn | undefined {
    return this.supervisor?.turn;
  }

  get over(): boolean {
    return this.failure !== undefined || this.closing !== undefined;
  }

  get promptsCollections(): boolean {
    return this.owner.options.promptCollections !== false;
  }

  get servesStranger(): boolean {
    return this.owner.options.profile === "public";
  }

  get restsWhenIdle(): boolean {
    return this.owner.options.heartbeat.interval === Infinity;
  }

  get idle(): boolean {
    return this.outgoing.size === 0 && this.incoming.active === 0;
  }

  room<Name extends RoomName>(name: Name): Rooms[Name] {
    const rooms = (this.rooms ??= {});
    return (rooms[name] ??= (this.owner.options.features[name]?.open(this, this) ??
      absentRoom(name, this)) as Rooms[Name]);
  }

  get #openRooms(): Room[] {
    return Object.values(this.rooms ?? {});
  }

  setRoot(root: object | undefined): void {
    if (!root) return;
    this.root = remote(handleOf(root)?.proxy ?? root);
    this.rootDescription = describe(root);
    addHolder(root);
    if (this.failure) removeHolder(root, this);
  }

  rootIn(scope: Scope): object | undefined {
    if (this.#peerRoot === undefined || scope.root) return scope.root;
    const remoteClass = (scope.rootHandle.remoteClass = this.#peerRoot ?? undefined);
    return (scope.root = createProxy(
      scope.rootHandle,
      this.imports.prototypeFor(remoteClass, this.owner.options.stub),
    ));
  }

  /** Takes over what the program held in the session before: the proxy of the root, and what the rooms hand over. */
  succeed(earlier: Session): void {
    this.adoptRoot(earlier.defaultScope, this.defaultScope);
    for (const [name, room] of Object.entries(earlier.rooms ?? {}) as [RoomName, Room][])
      room.handOver?.(this.room(name));
  }

  refusal(isRoot: boolean, oneWay: boolean | undefined): RMIError | undefined {
    const misplaced = this.link.home?.refusal();
    if (misplaced) return misplaced;
    // While closing, only a call that is being served may still call back. A one-way call holds no drain up.
    const isOpen = !this.closing || this.incoming.active > 0 || (oneWay && this.retired && !this.idle);
    if (!this.failure && (this.peerReady || !isRoot) && isOpen) return undefined;
    if (this.owner.finished)
      return new RMIResourceUnavailableError("the connection is closed", { cause: this.failure?.cause });
    if (this.failure && !isRoot) {
      return new RMIResourceUnavailableError(
        'the proxy\'s session is gone. Fetch the object again on "session", or with keep()',
      );
    }
    return new RMIIOFailureError("the connection is down, and is being dialled again", { cause: this.failure });
  }

  /** Lets calls in flight finish, then ends. `retry` says whether the client should dial again. */
  close(retry: boolean, reason?: string): void {
    if (this.failure) return;
    // Without a socket there is nothing to wait for, except a resume that delivers one-way calls.
    if (!this.link.connected && (retry || !this.outgoing.hasUnsentOneWay)) return this.link.end({ retry });
    this.#startClosing(retry, !retry).ask(retry, reason);
  }

  /** A server's closeTimeout always counts, and a client's only if the client is closing the connection. */
  #startClosing(retry: boolean, isOwnClose: boolean): Closing {
    const closing = (this.closing ??= new Closing(this));
    if (isOwnClose || this.supervisor) closing.limit(this.owner.options.closeTimeout);
    this.owner.sessionClosing(this, (closing.retry &&= retry));
    return closing;
  }

  // For the reader and the writer of values.

  get allowRegExp(): boolean | undefined {
    return this.owner.options.allowRegExp;
  }

  get fetchCodec(): FetchCodec | undefined {
    return this.owner.options.features.liveValues?.fetchCodec;
  }

  get maskError(): ErrorPolicy["mask"] {
    return this.owner.options.errorPolicy?.mask;
  }

  isReference(value: object, plain: boolean): boolean {
    return isReference(value, plain);
  }

  unwrap(value: object): unknown {
    return unwrapPending(value);
  }

  // The ports.

  writer(header: Token[]): ValueWriter {
    return new ValueWriter(header, this);
  }

  post(writer: ValueWriter, scope: Scope): void {
    post(this, writer, scope);
  }

  accept(tokens: Token[], budget: Budget, scope = closedScope(this)): Inbound {
    return new InboundMessage(this, tokens, budget, scope);
  }

  dropUnsent(value: unknown): void {
    dropUnsent(this, value);
  }

  publicError(error: unknown, thrownBy?: string): unknown {
    return publicError(this, error, thrownBy);
  }

  report(error: unknown): void {
    this.owner.report(error);
  }

  get constructible(): Constructible | undefined {
    return this.owner.options.constructible;
  }

  variable(name: unknown): unknown {
    return this.owner.variable(name);
  }

  adoptRoot({ rootHandle, root }: Scope, scope: Scope): void {
    rootHandle.scope = scope;
    Object.assign(scope, { rootHandle, root });
    if (!root || !this.#peerRoot || typeof root === "function") return;
    rootHandle.remoteClass = this.#peerRoot;
    Reflect.setPrototypeOf(root, this.imports.prototypeFor(this.#peerRoot, this.owner.options.stub)!);
  }

  scopeClosed(scope: Scope): void {
    for (const room of this.#openRooms) room.scopeClosed?.(scope);
  }

  // For the link.

  get pausing(): boolean {
    return this.#pacing?.pausedFor !== undefined || this.imports.stalled;
  }

  receive(message: Token[], budget: Budget): boolean {
    const type = message[0];
    const { supervisor } = this;
    if (this.imports.stalled) return false;
    if (supervisor && !supervisor.turn.isOpen) return (this.#pacing ??= new Pacing(this)).pause("turn");
    if (type === P.CALL) {
      if (this.link.congested || supervisor?.holdsCalls) return false;
      if (this.incoming.needsPause) return (this.#pacing ??= new Pacing(this)).pause("results");
      this.incoming.receive(message, budget);
      return true;
    }
    // Replies and stream messages are answered too, with releases and credit.
    const { maxBufferedBytes, maxMessageBytes } = this.sendLimits;
    if (this.link.buffered > 2 * maxBufferedBytes + maxMessageBytes) return false;
    if (type === P.RETURN || type === P.THROW || type === P.FAIL) this.outgoing.receive(message, budget);
    else this.#receiveOther(message, budget);
    return true;
  }

  control(message: Token[], budget: Budget): void {
    this.owner.sessionControl(this, message, budget);
  }

  beforeFlush(): boolean {
    this.imports.flushReleases();
    return !this.#pacing?.holdsReplies();
  }

  roomFreed(): void {
    if (this.rooms) for (const room of this.#openRooms) room.roomFreed?.();
  }

  interrupted(error: RMIError): void {
    if (this.closing) this.link.end({ error, retry: this.closing.retry });
    else this.owner.sessionInterrupted(error);
  }

  ended({ error, retry, peerReason = this.closing?.peerReason }: Ending): void {
    const ending = { error, retry: retry && this.closing?.retry !== false, peerReason };
    const failure = (this.failure =
      error || ending.retry
        ? new RMIIOFailureError(`the session is lost: ${error?.message ?? "the peer has gone away"}`, { cause: error })
        : new RMIResourceUnavailableError("the connection is closed"));
    liveSessions.delete(this);
    this.closing?.stop();
    this.closing = undefined;
    this.outgoing.failAll(failure);
    this.owner.sessionEnded(this, ending);
    this.imports.clear();
    this.incoming.abortAll(failure);
    for (const room of this.#openRooms) room.sessionEnded?.(failure);
    this.exports.removeAllIn(this.defaultScope);
    if (this.root) removeHolder(this.root, this);
    if (this.incoming.active === 0) this.account.close();
  }

  #receiveOther(message: Token[], budget: Budget): void {
    const [type, operand, reason] = message;
    this.owner.observer?.message(message);
    const room = roomForMessage(type);
    if (room) return this.room(room).receive(message, budget);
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
        return this.owner.sessionReady();
      case P.CLOSING:
        return this.#startClosing(operand === true, false).peerAsked(reason);
      case P.STALE:
        return this.owner.sessionStale(this);
      default:
        expectOfPeer(type === P.DRAINED && this.closing, "message");
        return this.closing.peerAnswered();
    }
  }
}
