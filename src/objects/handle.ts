import type { Scope } from "./scope.js";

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
  /** @internal */
  oneWay?: boolean;
  /** @internal What makes the call part of a pipeline. */
  pipe?: object;
}

/** What stands behind a proxy. The import table holds it. */
export class Handle {
  /** The arrivals that the owner has counted and this side has yet to give back. */
  arrivals = 0;
  /** The arrivals that the program has not released. */
  holds = 0;
  /** Its proxy is held strongly until the collector watches it, and weakly from then on. */
  strong: object | undefined;
  weak: WeakRef<object> | undefined;
  /** Why calls fail, once they do. */
  dead: string | undefined;
  /** The context variable by which it is found again in a new session. */
  variable: string | undefined;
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

  /** Whether no call can reach it any more. */
  get gone(): boolean {
    return (this.unavailable ?? this.scope.host.failure) !== undefined;
  }

  /** Why it cannot be called or sent, if so. */
  get unavailable(): string | undefined {
    return this.dead ?? (this.scope.closed ? "its scope is closed" : undefined);
  }
}

// These are properties, not private fields, so that a proxy still works inside a framework's reactive wrapper.
export const HANDLE = Symbol("farcall.handle");
export const OPTIONS = Symbol("farcall.options");

export interface Proxied {
  [HANDLE]?: Handle;
  [OPTIONS]?: CallOptions;
}

export function handleOf(value: unknown): Handle | undefined {
  return (value as Proxied | null | undefined)?.[HANDLE];
}
