// What `AsyncLocalStorage` sees, in the runtimes that have it. Nothing here is imported, so pages can load it too.

/** The stores that were current at some moment. */
export interface AsyncContext {
  runInAsyncScope<This, Args extends unknown[], Result>(
    run: (this: This, ...args: Args) => Result,
    self?: This,
    ...args: Args
  ): Result;
}

export interface Storage<T> {
  run<Result>(store: T, run: () => Result): Result;
  getStore(): T | undefined;
  enterWith(store: T): void;
}

interface Hooks {
  AsyncResource: new (type: string, trigger: number) => AsyncContext;
  AsyncLocalStorage: new <T>() => Storage<T>;
}

const hooks = (
  globalThis as { process?: { getBuiltinModule?(name: string): Hooks | undefined } }
).process?.getBuiltinModule?.("node:async_hooks");
/** In workerd a context may be entered only by the request that made it, and no request sees another's. */
const Resource = "WebSocketPair" in globalThis ? undefined : hooks?.AsyncResource;

export function currentContext(): AsyncContext | undefined {
  return Resource && new Resource("farcall", 0);
}

export function createStorage<T>(): Storage<T> | undefined {
  return hooks && new hooks.AsyncLocalStorage<T>();
}

/** A framework may load this module while it serves a request, and Node has no public way out of a context. */
function withoutStores(context: AsyncContext | undefined): AsyncContext | undefined {
  for (const key of Object.getOwnPropertySymbols(context ?? {})) {
    if (/store|frame/i.test(key.description!)) Reflect.set(context!, key, undefined);
  }
  return context;
}

const emptyContext = withoutStores(currentContext());

/** One of its own, with the stores of `base` or with none. What enters a store in it changes no other. */
export function freshContext(base = emptyContext): AsyncContext | undefined {
  return base?.runInAsyncScope(currentContext);
}

export function inContext<Result>(context: AsyncContext | undefined, run: () => Result): Result {
  return context ? context.runInAsyncScope(run) : run();
}
