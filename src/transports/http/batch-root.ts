import { pipeline } from "../../features/pipelining/pipeline.js";
import { isCallableName, type AnyFunction } from "../../objects/contracts.js";
import { readDescription } from "../../objects/description.js";
import { createProxy, createView, prototypeFor } from "../../objects/proxy.js";
import { DEFAULT_SCOPE, Handle, OPTIONS, type Proxied, type Scope } from "../../objects/references.js";
import type { Token } from "../../values/tokens.js";
import { defaultClassResolver } from "../../values/resolvers.js";

/** @internal The proxy of a root that is called before it is described, and that is in a new session for each batch. */
export class BatchRoot {
  /** What the program holds. It takes any name for a method, and starts a pipeline with it. */
  readonly face: object;
  readonly #handle = new Handle(undefined as never, DEFAULT_SCOPE, { stubs: [], methods: [] });
  readonly #proxy: object;

  /** `currentScope` opens a batch if none is gathering, so a call that has had to wait joins a later one. */
  constructor(currentScope: () => Scope) {
    Object.defineProperty(this.#handle, "scope", { get: currentScope });
    this.#proxy = createProxy(this.#handle, prototypeFor(this.#handle.remoteClass!, defaultClassResolver));
    this.face = new Proxy(this.#proxy, {
      get: (proxy, key, view: Proxied): unknown =>
        typeof key === "string" && isCallableName(key) ? this.#method(key, view) : Reflect.get(proxy, key, view),
    });
  }

  /** For a root that comes back in a result, whose methods a pipeline looks up here. */
  learn(description: Token[] | null | undefined): void {
    const methods = description ? readDescription(description).methods : [];
    if (!methods.every((name) => Object.hasOwn(Object.getPrototypeOf(this.#proxy) as object, name)))
      this.#offer(methods);
  }

  #method(name: string, view: Proxied): AnyFunction {
    return (...args: unknown[]) => {
      const { methods } = this.#handle.remoteClass!;
      if (!methods.includes(name)) this.#offer([...methods, name]);
      const options = view[OPTIONS];
      const start = pipeline(options ? createView(this.#proxy, options) : this.#proxy);
      return (start as Record<string, AnyFunction>)[name](...args);
    };
  }

  #offer(methods: readonly string[]): void {
    const remoteClass = (this.#handle.remoteClass = { stubs: [], methods });
    Object.setPrototypeOf(this.#proxy, prototypeFor(remoteClass, defaultClassResolver));
  }
}
