// The records that stand behind a reference on each side. They refer to each other; the tables keep them.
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
  /** @internal What makes the call part of a pipeline. */
  pipe?: object;
}

/** A call on `self`, the proxy of `handle` or a view of it. It gives nothing if it is one-way. */
export type Call = (
  handle: Handle,
  self: object,
  method: MethodKey,
  args: unknown[],
  options?: CallOptions,
) => Promise<unknown> | undefined;

/** The session, as its proxies see it. */
export interface ScopeHost {
  readonly imports: {
    release(handle: Handle): void;
    drop(handle: Handle, reason: string): void;
    giveBack(handle: Handle): void;
    collected(handle: Handle): void;
    hurry(): void;
  };
  /** The same for every session of one connection. */
  readonly location: object;
  readonly owner: { readonly lacksHeldCalls?: boolean };
  /** Why the session ended, once it has. */
  readonly failure: Error | undefined;
  /** `send` is for a call that has passed the observers and interceptors already. */
  readonly outgoing: { call: Call; send: Call };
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

/** What finds a proxy's object again in each new session. */
export interface Finder {
  /** Calls on a recipe's proxies wait for the next session even without `holdCalls`. */
  readonly isRecipe?: boolean;
  /** Whether the code that is running is its own, which must not wait for it. */
  readonly isRunning?: boolean;
  /** The proxy is dead. */
  dropped(handle: Handle): void;
}

/** What stands behind a proxy. The import table holds it. */
export class Handle {
  /** The arrivals that the owner has counted and this side has yet to give back. */
  arrivals = 0;
  /** The arrivals that the program has not released. */
  holds = 0;
  /** How many of those are the holds of calls that wait for a session or a recipe. */
  declare pins?: number;
  /** Its proxy is held strongly until the collector watches it, and weakly from then on. */
  strong: object | undefined;
  weak: WeakRef<object> | undefined;
  /** Why calls fail, once they do. */
  dead: string | undefined;
  /** The error that is behind `dead`, if any. */
  declare cause?: unknown;
  finders: Set<Finder> | undefined;
  /** A proxy of the same object, whose arrival this one relies on. */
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
    return !this.unavailable && (typeof this.id === "string" || Boolean(this.finders?.size));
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
export const HANDLE: unique symbol = Symbol.for("farcall.handle.1");
export const OPTIONS: unique symbol = Symbol.for("farcall.options.1");

export interface Proxied {
  [HANDLE]?: Handle;
  [OPTIONS]?: CallOptions;
}

export function handleOf(value: unknown): Handle | undefined {
  return (value as Proxied | null | undefined)?.[HANDLE];
}
