import { RMIResourceUnavailableError, asFailure, handled, missingFeature } from "../base/errors.js";
import { DISPOSE } from "../base/platform.js";
import type { ScopeTable } from "../features/scopes/scope-table.js";
import { CALL_STATIC, CONSTRUCT, GET_VARIABLE } from "../link/protocol.js";
import { stubs } from "../objects/contracts.js";
import { DEFAULT_SCOPE, handleOf, type Scope } from "../objects/references.js";
import type { Received, Remote, SendableEach } from "../objects/remote-types.js";
import type { AnyClass } from "../values/classes.js";
import type { Endpoint } from "./endpoint.js";
import { need } from "./features.js";

type ArgumentsOf<F> = F extends (...args: infer Args) => unknown ? SendableEach<Args> : never;
type ResultOf<F> = F extends (...args: never[]) => infer Result ? Received<Awaited<Result>> : never;

function scopesOf({ options, session }: Endpoint): ScopeTable {
  need(options.features, "scopes");
  return session.room("scopes") as ScopeTable;
}

/** The ways into the peer from one scope. */
export class ScopeAccess<Root> {
  /** @internal */
  readonly endpoint!: Endpoint;
  /** @internal Absent once this hold on the scope is closed. */
  protected key: string | undefined;
  #root: object | undefined;

  /** @internal */
  constructor(endpoint: Endpoint, key: string) {
    // Not enumerable, so that logging a connection does not print its insides.
    Object.defineProperty(this, "endpoint", { value: endpoint, enumerable: false });
    this.key = key;
  }

  /** Also keeps Vue from wrapping it. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  /** The peer's root; undefined if it has none. */
  get root(): Root {
    this.keepRoot();
    return this.#root as Root;
  }

  /** @internal The root stays readable after closing, so that a call on it fails clearly. */
  protected keepRoot(): void {
    if (this.key !== undefined) this.#root = this.endpoint.session.rootIn(this.#scope(this.key));
  }

  /** The peer's context variable of that name, or undefined if it is not set. */
  getRemoteContextVariable<T = unknown>(name: string): Promise<(T extends object ? Remote<T> : T) | undefined> {
    const variable = this.operate(GET_VARIABLE, [name]).then((value) => {
      const handle = handleOf(value);
      if (handle?.scope.host.location === this.endpoint) this.endpoint.rebindVariable(handle, name);
      return value as never;
    });
    return handled(variable);
  }

  /** Constructs one of the peer's `constructible` classes. */
  newRemoteInstance<T>(type: AnyClass<T> | string, ...args: unknown[]): Promise<Remote<T>> {
    return this.operate(CONSTRUCT, [this.#nameOf(type), ...args]) as never;
  }

  /** Calls a static method of one of the peer's `constructible` classes. */
  invokeRemoteStaticMethod<Class extends AnyClass, Name extends keyof Class & string>(
    type: Class,
    method: Name,
    ...args: ArgumentsOf<Class[Name]>
  ): Promise<ResultOf<Class[Name]>>;
  invokeRemoteStaticMethod<Result = unknown>(type: string, method: string, ...args: unknown[]): Promise<Result>;
  invokeRemoteStaticMethod(type: AnyClass | string, method: string, ...args: unknown[]): Promise<unknown> {
    return this.operate(CALL_STATIC, [this.#nameOf(type), method, ...args]);
  }

  /** @internal */
  operate(operation: number, args: unknown[]): Promise<unknown> {
    const { key, endpoint } = this;
    const { scopes } = endpoint.options.features;
    if (scopes && key !== undefined)
      return endpoint.session.outgoing.call(this.#scope(key).rootHandle, this, operation, args)!;
    const error = scopes ? new RMIResourceUnavailableError("These variables are closed") : missingFeature("scopes");
    return handled(Promise.reject(asFailure(error)));
  }

  #scope(key: string): Scope {
    return key === DEFAULT_SCOPE ? this.endpoint.session.defaultScope : scopesOf(this.endpoint).get(key)!;
  }

  /** Never the name of a stub that the class only extends: that would also match the stub's other implementations. */
  #nameOf(type: AnyClass | string): string {
    if (typeof type === "string") return type;
    return this.endpoint.options.resolver.getName(type) ?? stubs.get(type)?.name ?? type.name;
  }
}

/** A hold on a scope. What is reached through the scope belongs to it, and is freed on both ends when it closes. */
export class RMIVariables<Root = unknown> extends ScopeAccess<Root> {
  /** @internal */
  constructor(endpoint: Endpoint, key: string) {
    super(endpoint, key);
    endpoint.session.rootIn(scopesOf(endpoint).hold(key));
  }

  /** Ends this hold. Calls in flight still get their results, unless those hold references. */
  close(): void {
    const { key } = this;
    if (key === undefined) return;
    this.keepRoot();
    this.key = undefined;
    scopesOf(this.endpoint).letGo(key);
  }

  [DISPOSE](): void {
    this.close();
  }
}
