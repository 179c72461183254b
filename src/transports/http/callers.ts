// A server may use one `httpBatch` root for all its users, with `auth`, `headers` or `fetch` reading the present user
// from the async context. So each call remembers its context, and those options are used in it.
import { createStorage, currentContext, type Storage } from "../../base/async-context.js";
import { ContextQueue } from "../../base/context-queue.js";
import { isThenable } from "../../base/kinds.js";
import { handshakeLimits } from "../../base/limits.js";
import { isSameList } from "../../base/lists.js";
import { readValue, withValue } from "../../link/handshake.js";

type HeaderFields = Record<string, string>;

export interface LoginOptions {
  /**
   * The credentials for the server's `authenticate`, or a function that returns them for each batch. Calls share a
   * request only if they have the same credentials and headers.
   */
  auth?: unknown;
  /** The headers of each request, or a function that returns them for each batch. */
  headers?: HeaderFields | (() => HeaderFields | Promise<HeaderFields>);
}

/** What a request says about its sender. */
export interface Login {
  readonly credentials: unknown;
  readonly headers: HeaderFields;
  /** The result of `fieldsOf`, which is needed only if a tick has several callers. */
  fields?: HeaderFields;
}

/** Node keeps the stores of a context under private symbols. No public API tells whether two contexts are the same. */
function readStores(): unknown[] {
  const context = currentContext() ?? {};
  const keys = Object.getOwnPropertySymbols(context).filter(({ description }) => /store|frame/i.test(description!));
  return keys.map((key) => Reflect.get(context, key) as unknown);
}

let seesStores: boolean | undefined;

/** Whether `readStores` tells contexts apart in this runtime. If not, each call counts as having a context of its own. */
export function canCompareContexts(): boolean {
  if (seesStores !== undefined) return seesStores;
  const storage = createStorage<object>();
  // A page, a web worker and React Native have no async contexts, so all their calls are in the same one.
  const isClient = "location" in globalThis || "window" in globalThis;
  if (!storage) return (seesStores = isClient && !("AsyncLocalStorage" in globalThis));
  const [first, again] = storage.run({}, () => [readStores(), readStores()]);
  seesStores = isSameList(first, again) && !isSameList(first, storage.run({}, readStores));
  // While a storage is enabled, Node 20 tracks every promise of the process.
  if (seesStores) (storage as unknown as { disable(): void }).disable();
  return seesStores;
}

/** An async context in which calls were made. */
export class Caller {
  readonly #queue = new ContextQueue();

  constructor(
    readonly stores?: readonly unknown[],
    /** Where stores cannot be read: callers with different marks are certainly in different contexts. */
    readonly mark?: object,
  ) {}

  /** Runs an async function in the context in which this object was made. */
  run<Result>(job: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve) => this.#queue.run(() => resolve(job())));
  }
}

let marks: Storage<object> | undefined;

/** Leaves a mark in the present context, unless a recent caller has. workerd cannot change a context that it is in. */
function markContext(recent: readonly Caller[]): object | undefined {
  if ("WebSocketPair" in globalThis || !(marks ??= createStorage())) return undefined;
  const found = marks.getStore();
  if (!recent.some(({ mark }) => mark === found)) marks.enterWith({});
  return marks.getStore();
}

/** Returns the present async context. It is added to `known`, the contexts of one tick, unless it is among them. */
export function currentCaller(known: Caller[]): Caller {
  const stores = canCompareContexts() ? readStores() : undefined;
  // The search is short, so that its time does not grow with the square of the calls. A miss only asks `auth` again.
  const recent = known.slice(-16);
  const found = stores && recent.find((caller) => isSameList(caller.stores!, stores));
  return found ?? known[known.push(new Caller(stores, stores ? undefined : markContext(recent))) - 1];
}

function copy(credentials: unknown): unknown {
  if (credentials === undefined) return credentials;
  return readValue(withValue([], credentials), 0, { items: Infinity }, handshakeLimits);
}

/** Asks `auth` and then `headers`. Each result is copied at once, because a function may reuse one object. */
export async function readLogin(options: LoginOptions): Promise<Login> {
  const { auth } = options;
  const given: unknown = typeof auth === "function" ? auth() : auth;
  const credentials = copy(isThenable(given) ? await given : given);
  const chosen = typeof options.headers === "function" ? options.headers() : options.headers;
  const headers = chosen ? Object.fromEntries(new Headers(isThenable(chosen) ? await chosen : chosen)) : {};
  return { credentials, headers };
}

/** Returns the headers, and the credentials under the name "", as text that can be compared. */
export function fieldsOf(login: Login): HeaderFields {
  return (login.fields ??= {
    ...login.headers,
    "": JSON.stringify(withValue([], login.credentials).map((token) => [typeof token, String(token)])),
  });
}

/** The names of the fields in which two logins differ. */
export function differences(first: Login, second: Login): string[] {
  const [a, b] = [fieldsOf(first), fieldsOf(second)];
  return Object.keys({ ...a, ...b }).filter((name) => a[name] !== b[name]);
}
