// The records behind a reference and a call on it. They refer to each other, and so share a file.
import type { RMIError } from "../base/errors.js";
import type { PeerFlags } from "../link/handshake.js";
import type { SessionLink } from "../link/session-link.js";
import type { Written } from "../values/snapshot.js";
import type { Token } from "../values/tokens.js";
import type { WriteContext } from "../values/writer.js";
import type { Description } from "./contracts.js";

/** What a proxy knows of its peer's class. */
export interface RemoteClass {
  /** The names of its stub classes, most derived first. */
  readonly stubs: readonly string[];
  readonly methods: readonly string[];
  /** The prototype last built for it, and the stub class that it was built on. */
  prototype?: object;
  stub?: unknown;
}

/** A name, null to call a function, or the number of an operation on a scope. */
export type MethodKey = string | number | null;

export interface CallOptions {
  /** Milliseconds until the call fails with an RMITimeoutError. */
  timeout?: number;
  /** Aborting rejects the call with the signal's reason, and signals the running method. */
  signal?: AbortSignal;
  /** By-value data that the callee gets from `currentCall()`. */
  metadata?: Record<string, unknown>;
  /** Says that running it twice does no harm. A call whose outcome is unknown is then sent again in the next session. */
  idempotent?: boolean;
  /** @internal Of one idempotent call: the same on each attempt. */
  key?: string | undefined;
  /** @internal */
  oneWay?: boolean;
  /** @internal When the timeout started, by `performance.now()`, for a call that has waited on this side. */
  since?: number | undefined;
  /** @internal An inherited deadline, by `Date.now()`. No interceptor can make the call outlast it. */
  deadline?: number | undefined;
  /** @internal Whether it has passed the outgoing interceptors already. */
  isIntercepted?: boolean;
  /** @internal A stage for this call alone. It runs after those of the connection. */
  stage?: { send(call: Call, next: Send): CallResult } | undefined;
}

/** An outgoing call, as it goes down the send chain. A stage that changes it passes on a copy. */
export interface Call {
  readonly handle: Handle;
  /** The proxy of `handle`, or a view of it. Absent if the target has no proxy yet. */
  readonly self: object | undefined;
  readonly method: MethodKey;
  readonly args: unknown[];
  readonly options: CallOptions;
  /** Flags of the CALL message, beyond those that its options set. */
  readonly flags?: number;
  /** The keys that lead from the handle's value to the target. */
  readonly path?: readonly string[] | undefined;
  readonly listeners?: readonly CallListener[] | undefined;
}

/** Follows a call after it has left the send chain. Each method is called synchronously. */
export interface CallListener {
  /** The call is queued; `id` is 0 if it is one-way. Returns true if the listener sends it again should it be lost. */
  sent(id: number, scope: Scope, message: Written): boolean | void;
  /** Its reply has been read. `resolved` is what the entries of the reference table stood for. */
  replied?(reply: { readonly tokens: Token[]; readonly resolved: unknown[] | undefined }): void;
  /** The library is about to fail the call. If this returns a promise, the call follows that promise instead. */
  recover?(failure: RMIError): Promise<unknown> | undefined;
  /** The session no longer waits for its reply. */
  ended?(): void;
}

/** A one-way call has no promise, unless it has failed or is waiting. */
export type CallResult = Promise<unknown> | undefined;
export type Send = (call: Call) => CallResult;

/** What outlasts a session, as its proxies see it. It is the same for every session of one connection. */
export interface ProxyOwner {
  /** The RMIConnection that methods and interceptors are given. */
  readonly connection: object;
  readonly options: { readonly timeout?: number };
  readonly features: readonly { readonly name: string }[];
  /** `resend` is the part of `send` that a call may go through more than once. */
  readonly chains: { readonly send: Send; readonly resend: Send };
  /** The version that the current peer states, and the last one that any peer has stated. */
  readonly peerVersion?: string | undefined;
  readonly statedVersion?: string | undefined;
  /** Present while something observes the connection. Its events are listed with the observers. */
  readonly observer?: { notify(name: string, detail?: unknown): void } | undefined;
  /** Whether calls may wait for a later session. */
  readonly waitsForSessions?: boolean;
}

/** The session, as its proxies see it. */
export interface ScopeHost extends WriteContext {
  readonly owner: ProxyOwner;
  readonly link: SessionLink;
  /** What the peer has said that it understands. */
  readonly peer: PeerFlags;
  readonly imports: {
    release(handle: Handle): void;
    drop(handle: Handle, reason: string): void;
    giveBack(handle: Handle): void;
    collected(handle: Handle): void;
    hurry(): void;
  };
  readonly outgoing: {
    /** Starts a call at the top of the send chain. */
    call(handle: Handle, self: Call["self"], method: MethodKey, args: unknown[], options?: CallOptions): CallResult;
    /** The end of the send chain: encodes the call and queues it in this session, or fails it. */
    transmit: Send;
  };
  /** Why the session ended, once it has. */
  readonly failure: RMIError | undefined;
  /** Whether it has ended or is closing. */
  readonly over: boolean;
  /** Whether it only finishes its calls, while the connection goes on in another session. */
  readonly retired: boolean;
  /** Why no new call may start, if so. `isLasting` is that of the call's handle. */
  refusal(isLasting: boolean, oneWay: boolean | undefined): RMIError | undefined;
  /** This session's peer now depends on another session, because references are relayed between the two. */
  dependOn(other: ScopeHost): void;
  /** Keeps the promises and streams in a value from failing unnoticed, while it waits to be sent. */
  protect(value: unknown): void;
  /** Releases what is in a value that will never be sent. */
  dropUnsent(value: unknown): void;
  /** For an error that has no caller to go to. */
  report(error: unknown): void;
}

export const DEFAULT_SCOPE = "";

/** References that are freed together. An object has one id and one proxy in each. */
export class Scope {
  exported: Map<object, Export> | undefined;
  /** Not kept for the default scope, which ends only with its session. */
  imported: Set<Handle> | undefined;
  /** The peer's root in this scope. It is not counted, and its proxy lives as long as the scope. */
  rootHandle: Handle;
  root: object | undefined;

  constructor(
    readonly host: ScopeHost,
    readonly key: string,
    public closed = false,
  ) {
    this.rootHandle = new Handle(this, key);
  }
}

/** One of this side's objects that the peer holds. */
export interface Export {
  readonly id: number;
  readonly object: object;
  readonly scope: Scope;
  readonly description: Description | undefined;
  /** How often it was sent, less what the peer has given back. A release that crosses a re-send leaves this above 0. */
  count: number;
  /** One for the peer until `count` is 0, and one for each call that is running. */
  users: number;
  /** Calls that were waiting for something when it was revoked must not start. */
  revoked: boolean;
  /** When it was first sent, if the connection has an observer. */
  readonly since: number | undefined;
}

/** Finds the object of a proxy again in each new session, as a keep function and a context variable do. */
export interface Rebinder {
  /** Whether calls on its proxies wait for the next session even without `holdCalls`. */
  readonly holdsCalls?: boolean;
  /** Whether the code that is running is its own, which must not wait for it. */
  readonly isRunning?: boolean;
  /** Whether it has yet to confirm the object that another has found. `rank` is that of the keep function that asks. */
  delays?(handle: Handle, rank: number): boolean;
  /** The proxy is dead. */
  dropped(handle: Handle): void;
}

/** What stands behind a proxy. The import table holds it. */
export class Handle {
  /** How often the owner has sent it, less what this side has reported as released. */
  referenceCount = 0;
  /** The references that the program has not released. The proxy is dead when none is left. */
  holds = 0;
  /** How many of those belong to calls that wait to be sent; see `Pins`. */
  declare pins?: number;
  /** Its proxy is held strongly until the collector watches it, and weakly from then on. */
  strong: object | undefined;
  weak: WeakRef<object> | undefined;
  /** Why calls fail, once they do. */
  dead: string | undefined;
  /** The error that is behind `dead`, if any. */
  declare cause?: unknown;
  rebinders: Set<Rebinder> | undefined;
  /** A proxy of the same object, whose reference this one relies on. */
  twin: object | undefined;

  constructor(
    public scope: Scope,
    /** The owner's export id, or the key of the scope for its root. */
    public id: number | string,
    /** Absent for a function. */
    public remoteClass?: RemoteClass,
  ) {}

  /** Absent once it is collected. */
  get proxy(): object | undefined {
    return this.strong ?? this.weak!.deref();
  }

  /** Whether it goes on in the next session, as a root, a context variable and a kept proxy do. */
  get lasting(): boolean {
    return !this.unavailable && (typeof this.id === "string" || Boolean(this.rebinders?.size));
  }

  /** Whether no call can reach it in this session. */
  get gone(): boolean {
    return (this.unavailable ?? this.scope.host.failure) !== undefined;
  }

  /** Why it cannot be called or sent, if so. */
  get unavailable(): string | undefined {
    return this.dead ?? (this.scope.closed ? "its scope is closed" : undefined);
  }
}

// These are properties, not private fields, so that a proxy still works inside a framework's reactive wrapper. Other
// copies of farcall use them too, so the number is that of the layout of this file's records; see base/copies.ts.
export const HANDLE: unique symbol = Symbol.for("farcall.handle.2");
export const OPTIONS: unique symbol = Symbol.for("farcall.options.2");

export interface Proxied {
  [HANDLE]?: Handle;
  [OPTIONS]?: CallOptions;
}

export function handleOf(value: unknown): Handle | undefined {
  return (value as Proxied | null | undefined)?.[HANDLE];
}
