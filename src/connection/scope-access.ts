import { asFailure, handled, missingFeature } from "../base/errors.js";
import { CALL_STATIC, CONSTRUCT, GET_VARIABLE } from "../link/protocol.js";
import type { Scope } from "../objects/references.js";
import type { Received, Remote, SendableEach } from "../objects/remote-types.js";
import type { AnyClass } from "../values/classes.js";
import type { Endpoint } from "./endpoint.js";

type ArgumentsOf<F> = F extends (...args: infer Args) => unknown ? SendableEach<Args> : never;
type ResultOf<F> = F extends (...args: never[]) => infer Result ? Received<Awaited<Result>> : never;

/** @internal What the scopes feature does for them. `args` becomes its own. */
export interface ScopeOperations {
  operate(access: ScopeAccess<unknown>, operation: number, args: unknown[]): Promise<unknown>;
}

/** The ways into the peer from one scope. */
export class ScopeAccess<Root> {
  /** @internal */
  readonly endpoint!: Endpoint;
  #root: object | undefined;

  /** @internal */
  constructor(endpoint: Endpoint) {
    // Not enumerable, so that logging a connection does not print its insides.
    Object.defineProperty(this, "endpoint", { value: endpoint, enumerable: false });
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

  /** @internal Absent once this hold on it is closed. */
  get scope(): Scope | undefined {
    return this.endpoint.session.defaultScope;
  }

  /** @internal The root stays readable after closing, so that a call on it fails clearly. */
  protected keepRoot(): void {
    const { scope } = this;
    if (scope) this.#root = this.endpoint.session.rootIn(scope);
  }

  /** The peer's context variable of that name, or undefined if it is not set. */
  getRemoteContextVariable<T = unknown>(name: string): Promise<(T extends object ? Remote<T> : T) | undefined> {
    return this.operate(GET_VARIABLE, [name]) as never;
  }

  /** Constructs one of the peer's `constructible` classes. */
  newRemoteInstance<T>(type: AnyClass<T> | string, ...args: unknown[]): Promise<Remote<T>> {
    return this.operate(CONSTRUCT, [type, ...args]) as never;
  }

  /** Calls a static method of one of the peer's `constructible` classes. */
  invokeRemoteStaticMethod<Class extends AnyClass, Name extends keyof Class & string>(
    type: Class,
    method: Name,
    ...args: ArgumentsOf<Class[Name]>
  ): Promise<ResultOf<Class[Name]>>;
  invokeRemoteStaticMethod<Result = unknown>(type: string, method: string, ...args: unknown[]): Promise<Result>;
  invokeRemoteStaticMethod(type: AnyClass | string, method: string, ...args: unknown[]): Promise<unknown> {
    return this.operate(CALL_STATIC, [type, method, ...args]);
  }

  /** @internal */
  operate(operation: number, args: unknown[]): Promise<unknown> {
    const scopes = this.endpoint.features.find(({ name }) => name === "scopes") as ScopeOperations | undefined;
    return scopes?.operate(this, operation, args) ?? handled(Promise.reject(asFailure(missingFeature("scopes"))));
  }
}
