import { pipeline } from "../../features/pipelining/pipeline.js";
import { isCallableName, type AnyFunction } from "../../objects/contracts.js";
import { readDescription } from "../../objects/description.js";
import { MAKE_VIEW, createProxy, createView, prototypeFor, type ChooseOptions } from "../../objects/proxy.js";
import { DEFAULT_SCOPE, Handle, OPTIONS, handleOf, type Proxied, type Scope } from "../../objects/references.js";
import type { Token } from "../../values/tokens.js";
import { defaultClassResolver } from "../../values/resolvers.js";

/** The members of a function that a namespace may also have as methods. */
const FUNCTION_METHODS = /^(call|apply|bind)$/;

/** @internal The proxy of a root that is called before the server has described it. Each batch is a new session. */
export class BatchRoot {
  /** What the program holds. It accepts any name as a method or a namespace, and each call starts a pipeline. */
  readonly face: object;
  readonly #handle = new Handle(undefined as never, DEFAULT_SCOPE, { stubs: [], methods: [] });
  readonly #proxy: object;
  /** Where every call without options starts. */
  readonly #start: unknown;

  /** `currentScope` starts a batch if none takes calls, so a call that has had to wait joins a later batch. */
  constructor(currentScope: () => Scope) {
    Object.defineProperty(this.#handle, "scope", { get: currentScope });
    this.#proxy = createProxy(this.#handle, prototypeFor(this.#handle.remoteClass!, defaultClassResolver));
    this.#start = pipeline(this.#proxy);
    this.face = new Proxy(this.#proxy, {
      get: (proxy, key, view: Proxied): unknown =>
        typeof key === "string" && isCallableName(key) ? this.#member(key, view) : Reflect.get(proxy, key, view),
    });
  }

  /** A result may contain the root, and a pipeline then looks its methods up in this description. */
  learn(description: Token[] | null | undefined): void {
    const methods = description ? readDescription(description).methods : [];
    if (!methods.every((name) => Object.hasOwn(Object.getPrototypeOf(this.#proxy) as object, name)))
      this.#offer(methods);
  }

  /** Nothing tells whether the name is a method or a namespace, so the result serves as both. */
  #member(name: string, view: Proxied): AnyFunction {
    return new Proxy((...args: unknown[]) => this.#call(name, view, args), {
      get: (method, key): unknown => {
        if (key === MAKE_VIEW)
          return (choose: ChooseOptions) => this.#member(name, createView(view, choose(view[OPTIONS])));
        if (typeof key !== "string" || !isCallableName(key)) return Reflect.get(method, key);
        const member = this.#member(`${name}.${key}`, view);
        if (!FUNCTION_METHODS.test(key)) return member;
        // In `root.add.call(root, 1)`, the first argument shows that the function's own `call` is meant.
        return (...args: unknown[]) => {
          const isThis = args.length > 0 && handleOf(args[0] ?? view) === this.#handle;
          return isThis ? Reflect.apply(Reflect.get(method, key) as AnyFunction, method, args) : member(...args);
        };
      },
    });
  }

  #call(name: string, view: Proxied, args: unknown[]): unknown {
    const { methods } = this.#handle.remoteClass!;
    if (!methods.includes(name)) this.#offer([...methods, name]);
    const options = view[OPTIONS];
    const start = options ? pipeline(createView(this.#proxy, options)) : this.#start;
    return (start as Record<string, AnyFunction>)[name](...args);
  }

  #offer(methods: readonly string[]): void {
    const remoteClass = (this.#handle.remoteClass = { stubs: [], methods });
    Object.setPrototypeOf(this.#proxy, prototypeFor(remoteClass, defaultClassResolver));
  }
}
