import type { Answers } from "../calls/answers.js";
import { Channels } from "../calls/channels.js";
import type { CallContext, CallOwner } from "../calls/context.js";
import { Incoming } from "../calls/incoming.js";
import { liveKindOf } from "../calls/live-kinds.js";
import { Outgoing } from "../calls/outgoing.js";
import { pipelining } from "../calls/pipe.js";
import { RMIIOFailureError, RMIResourceUnavailableError, expectOfPeer } from "../errors.js";
import type { RMIError } from "../errors.js";
import { lowerLimits, type Limits } from "../limits.js";
import type { Greeting } from "../link/handshake.js";
import { Link, type LinkHandler } from "../link/link.js";
import * as P from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import { after, type Timer } from "../link/timers.js";
import type { Ending } from "../link/wire.js";
import { describe, readDescription } from "../objects/description.js";
import { ExportTable, addHolder, removeHolder } from "../objects/exports.js";
import { handleOf, type CallOptions, type Handle, type MethodKey, type RemoteClass } from "../objects/handle.js";
import { ImportTable } from "../objects/imports.js";
import { createProxy } from "../objects/proxy.js";
import { isByReference, remote } from "../objects/remote-object.js";
import { ScopeTable, type Scope } from "../objects/scope.js";
import { decorations } from "../stubs/contracts.js";
import type { ClassResolver } from "../values/classes.js";
import type { Budget, Token } from "../values/tokens.js";
import type { Settings } from "./options.js";
import { TRACE_MESSAGES, preview } from "./trace.js";

export interface SessionOwner extends CallOwner {
  readonly options: Settings;
  readonly traceLevel: number;
  /** Whether the connection is closing or closed, for good. */
  readonly finished: boolean;
  trace(level: number, text: string): void;
  report(error: unknown): void;
  sessionReady(): void;
  sessionInterrupted(error: RMIError): void;
  sessionClosing(retry: boolean): void;
  sessionEnded(ending: Ending): void;
}

/** The side that closes sends CLOSING. Its peer answers DRAINED once idle, and the closer ends once it is idle too. */
interface Drain {
  retry: boolean;
  timer: Timer;
  /** Whether this side has sent CLOSING, and has had its answer. */
  asked: boolean;
  answered: boolean;
  owesAnswer: boolean;
}

const MESSAGE_NAMES = "cancel forget release describe scope item part end credit stop ready closing drained".split(" ");

/** One lifetime of references and calls. It survives a resume; a connection may have one after another. */
export class Session implements CallContext, LinkHandler {
  readonly link: Link;
  readonly limits: Limits;
  readonly resolver: ClassResolver;
  readonly exposeStacks: boolean;
  readonly autoRemote: boolean;
  readonly exports = new ExportTable(this);
  readonly imports: ImportTable = new ImportTable(this);
  readonly scopes: ScopeTable = new ScopeTable(this);
  readonly outgoing: Outgoing = new Outgoing(this);
  readonly incoming = new Incoming(this);
  root: object | undefined;
  failure: RMIError | undefined;
  /** Whether this side, and the peer, have finished setting up. */
  servesRoot = false;
  peerReady: boolean;
  closing = false;
  readonly peerPipelines: boolean;
  /** Null for a function, and absent if the peer has no root. */
  readonly #peerRoot: RemoteClass | null | undefined;
  #channels: Channels | undefined;
  #answers: Answers | undefined;
  #drain: Drain | undefined;

  /** Throws if the peer's root is not the stub that was asked for. */
  constructor(
    readonly owner: SessionOwner,
    greeting: Greeting,
    resumeWindow: number,
  ) {
    const { limits, heartbeat, resolver, exposeStacks = false, autoRemote = false, stub } = owner.options;
    this.limits = lowerLimits(limits, greeting.limits);
    this.resolver = resolver;
    this.exposeStacks = exposeStacks;
    this.autoRemote = autoRemote;
    this.peerReady = greeting.preparing !== true;
    this.peerPipelines = greeting.pipelines === true;
    this.#peerRoot = greeting.root && readDescription(greeting.root);
    if (stub) decorations.checkRoot!(stub, this.#peerRoot?.stubs);
    this.link = new Link(this, { limits, sendLimits: this.limits, heartbeat, resumeWindow });
  }

  get own(): Settings {
    return this.owner.options;
  }

  get location(): object {
    return this.owner;
  }

  // Most connections use neither, and a server may hold a great many.
  get channels(): Channels {
    return (this.#channels ??= new Channels(this));
  }

  get answers(): Answers {
    expectOfPeer(pipelining.Answers, "call: this side does not pipeline");
    return (this.#answers ??= new pipelining.Answers(this));
  }

  get liveValues(): number {
    return this.#channels?.size ?? 0;
  }

  setRoot(root: object | undefined): void {
    if (!root) return;
    this.root = remote(handleOf(root)?.proxy ?? root);
    this.incoming.rootDescription = describe(root);
    addHolder(root);
    if (this.failure) removeHolder(root, this);
  }

  rootIn(scope: Scope): object | undefined {
    if (this.#peerRoot === undefined || scope.root) return scope.root;
    const remoteClass = (scope.rootHandle.remoteClass = this.#peerRoot ?? undefined);
    return (scope.root = createProxy(scope.rootHandle, this.imports.prototypeFor(remoteClass, this.own.stub)));
  }

  /** Takes over the scopes that the program held in the session before, with the proxies of their roots. */
  adoptScopes(earlier: Session): void {
    for (const { key, holds, rootHandle, root } of earlier.scopes) {
      if (key && holds === 0) continue;
      const scope = key ? this.scopes.hold(key, holds) : this.scopes.default;
      rootHandle.scope = scope;
      Object.assign(scope, { rootHandle, root });
      if (!root || !this.#peerRoot || typeof root === "function") continue;
      rootHandle.remoteClass = this.#peerRoot;
      Reflect.setPrototypeOf(root, this.imports.prototypeFor(this.#peerRoot, this.own.stub)!);
    }
  }

  isReference(value: object, plain: boolean): boolean {
    if (isByReference(value, plain)) return true;
    return (plain ? (value as AsyncIterable<unknown>)[Symbol.asyncIterator] : liveKindOf(value)) !== undefined;
  }

  unwrap(value: object): unknown {
    return pipelining.unwrap ? pipelining.unwrap(value) : value;
  }

  call(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    return this.outgoing.call(handle, self, method, args, options);
  }

  refusal(isRoot: boolean): RMIError | undefined {
    // While closing, only a call that is being served may still call back.
    if (!this.failure && (this.peerReady || !isRoot) && (!this.closing || this.incoming.active > 0)) return undefined;
    if (this.owner.finished)
      return new RMIResourceUnavailableError("the connection is closed", { cause: this.failure?.cause });
    if (this.failure && !isRoot) {
      return new RMIResourceUnavailableError('the proxy\'s session is gone. Fetch the object again on "session"');
    }
    return new RMIIOFailureError("the connection is down, and is being dialled again", { cause: this.failure });
  }

  report(error: unknown): void {
    this.owner.report(error);
  }

  announceScope(key: string, held: boolean): void {
    this.imports.flushReleases();
    this.link.send(plainMessage([P.SCOPE, key, held]));
  }

  emptyScope(scope: Scope): void {
    this.#channels?.abort(new RMIResourceUnavailableError("its scope is closed"), scope);
    for (const handle of scope.imported ?? []) this.imports.drop(handle, "its scope is closed");
    this.exports.removeAllIn(scope);
  }

  /** Lets calls in flight finish, then ends. `retry` says whether the client should dial again. */
  close(retry: boolean): void {
    if (this.failure) return;
    // Without a socket there is nothing to wait for, except a resume that delivers one-way calls.
    if (!this.link.connected && (retry || !this.outgoing.hasUnsentOneWay)) return this.link.end({ retry });
    const drain = this.#startDrain(retry);
    if (!drain.asked) this.link.send(plainMessage([P.CLOSING, retry]));
    drain.asked = true;
  }

  checkDrained(): void {
    const drain = this.#drain!;
    if (this.outgoing.size > 0 || this.incoming.active > 0) return;
    if (drain.owesAnswer) this.link.send(plainMessage([P.DRAINED]));
    drain.owesAnswer = false;
    if (drain.answered) this.link.end({ retry: drain.retry });
  }

  receive(message: Token[], budget: Budget): boolean {
    const type = message[0];
    if (type === P.CALL) return this.incoming.receive(message, budget);
    // Replies and stream messages are answered too, with releases and credit.
    const { maxBufferedBytes, maxMessageBytes } = this.limits;
    if (this.link.sender.buffered > 2 * maxBufferedBytes + maxMessageBytes) return false;
    if (type === P.RETURN || type === P.THROW || type === P.FAIL) this.outgoing.receive(message, budget);
    else this.#receiveOther(message, budget);
    return true;
  }

  beforeFlush(): void {
    this.imports.flushReleases();
  }

  drained(): void {
    this.#channels?.wakeBlocked();
  }

  interrupted(error: RMIError): void {
    if (this.#drain) this.link.end({ error, retry: this.#drain.retry });
    else this.owner.sessionInterrupted(error);
  }

  ended({ error, retry }: Ending): void {
    const ending = { error, retry: retry && this.#drain?.retry !== false };
    const failure = (this.failure =
      error || ending.retry
        ? new RMIIOFailureError(`the session is lost: ${error?.message ?? "the peer has gone away"}`, { cause: error })
        : new RMIResourceUnavailableError("the connection is closed"));
    clearTimeout(this.#drain?.timer);
    this.closing = false;
    this.#answers = undefined;
    this.outgoing.failAll(failure);
    this.owner.sessionEnded(ending);
    this.imports.clear();
    this.incoming.abortAll(failure);
    this.#channels?.abort(failure);
    for (const scope of this.scopes) this.exports.removeAllIn(scope);
    if (this.root) removeHolder(this.root, this);
  }

  #startDrain(retry: boolean): Drain {
    this.closing = true;
    const drain: Drain = (this.#drain ??= {
      retry,
      timer: after(this.own.closeTimeout, () => this.link.end({ retry: drain.retry })),
      asked: false,
      owesAnswer: false,
      answered: false,
    });
    drain.retry &&= retry;
    this.owner.sessionClosing(drain.retry);
    return drain;
  }

  #receiveOther(message: Token[], budget: Budget): void {
    const [type, first, second] = message;
    if (this.owner.traceLevel >= TRACE_MESSAGES) {
      this.owner.trace(TRACE_MESSAGES, `<- ${MESSAGE_NAMES[(type as number) - P.CANCEL]} ${preview(message.slice(1))}`);
    }
    switch (type) {
      case P.RELEASE:
        for (let index = 1; index < message.length; index += 2)
          this.exports.release(message[index], message[index + 1]);
        return;
      case P.ITEM:
      case P.PART:
      case P.END:
      case P.CREDIT:
      case P.STOP:
        return this.channels.receive(message, budget);
      case P.CANCEL:
        return this.incoming.cancel(first);
      case P.FORGET:
        return this.answers.forget(first);
      case P.DESCRIBE:
        return this.imports.learnClass(message);
      case P.SCOPE:
        return this.scopes.setHeldByPeer(first, second);
      case P.READY:
        expectOfPeer(!this.peerReady, "handshake");
        this.peerReady = true;
        return this.owner.sessionReady();
      case P.CLOSING:
        this.#startDrain(first === true).owesAnswer = true;
        return this.checkDrained();
      default:
        expectOfPeer(type === P.DRAINED && this.#drain?.asked, "message");
        this.#drain.answered = true;
        return this.checkDrained();
    }
  }
}
