// The serving side of namespaces. To the peer, a namespace is only some methods of its owner with dotted names, such
// as "issues.list". It has no reference of its own, so it lives and is revoked with its owner.
import { shared } from "../../base/copies.js";
import { RMIConfigurationError, RMITransferError } from "../../base/errors.js";
import { isObject, isPlain, isThenable, prototypesOf } from "../../base/kinds.js";
import { incomingStage, type Interceptor } from "../../calls/interceptors.js";
import { findMethod, notOffered } from "../../calls/invocation.js";
import type { Callee } from "../../calls/served-call.js";
import { isCallableName, stubOf, type AnyFunction, type Description, type Method } from "../../objects/contracts.js";
import { describeMethods, membersOf, namespaceSupport, toDescription } from "../../objects/description.js";
import { NAMESPACE, membersIn, type NamespaceOfProxy } from "../../objects/proxy.js";
import { handleOf } from "../../objects/references.js";
import { BY_REFERENCE, valueClasses } from "../../values/classes.js";

/** What stands behind a wrapper. It is fixed when `namespace` is called. */
interface Contents {
  readonly target: object;
  /** What precedes the names of the target's methods. It is empty unless the target is a proxy of another peer. */
  readonly prefix: string;
  readonly interceptors: readonly Interceptor<object>[];
}

const wrappers = shared("namespaces.1", new WeakMap<object, Contents>());

/** The class of what `namespace` returns. The tag keeps Vue from wrapping an instance. */
class Namespace {
  get [Symbol.toStringTag](): string {
    return "Namespace";
  }
}

function cannotSend(): never {
  throw new RMITransferError("a namespace cannot be sent. It must be a property of a root or of a remote object");
}

/** Whether the object's stub classes, if it has any, let a peer reach a namespace of that name. */
function isDeclared(object: object, name: string): boolean {
  const chain = prototypesOf(object);
  const stubs = chain.flatMap((prototype) => stubOf(prototype) ?? []);
  if (stubs.some(({ namespaces }) => namespaces)) return stubs.some(({ namespaces }) => namespaces?.includes(name));
  // If no class but stubs and RemoteObject had a part in making the object, a stub has made the namespace.
  return stubs.length === 0 || chain.slice(0, -1).every((prototype) => Object.hasOwn(prototype, BY_REFERENCE));
}

/** The namespace that a peer may reach under that name. This runs no getter, except those of a module's exports. */
function namespaceAt(object: object, members: object, name: string): Contents | undefined {
  const contents = wrappers.get(Object.getOwnPropertyDescriptor(members, name)?.value as object);
  return contents && isCallableName(name) && isDeclared(object, name) ? contents : undefined;
}

function namespacesIn(object: object): [name: string, contents: Contents][] {
  // An array has a property for each of its elements, which would be slow to search.
  if (handleOf(object) || Array.isArray(object) || ArrayBuffer.isView(object)) return [];
  const members = membersOf(object);
  const found: [string, Contents][] = [];
  for (const name of Object.getOwnPropertyNames(members)) {
    const contents = namespaceAt(object, members, name);
    if (contents) found.push([name, contents]);
  }
  return found;
}

/** Describing a plain object takes time in proportion to its methods, so calls use the latest description. */
const descriptions = shared("namespaceDescriptions.1", new WeakMap<object, Description>());

/** Follows the properties as they are now, so that deleting or replacing a namespace takes effect at once. */
function findInNamespace(owner: object, path: readonly string[], key: string): Callee {
  const name = [...path, key].join(".");
  const interceptors: Interceptor<object>[] = [];
  let target = owner;
  let prefix = "";
  for (const step of path) {
    const contents = namespaceAt(target, membersOf(target), step) ?? notOffered("method", name);
    ({ target, prefix } = contents);
    interceptors.push(...contents.interceptors);
  }
  const description = (!handleOf(target) && descriptions.get(target)) || describeMethods(target);
  if (!description.methods.has(prefix + key)) notOffered("method", name);
  const callee = findMethod(target, description, prefix + key);
  return Object.assign(callee, { name, stage: interceptors.length > 0 ? incomingStage(interceptors) : undefined });
}

/** Adds the stubs and the methods of an object's namespaces, at any depth. `outer` has the objects on the way. */
function collect(object: object, path: string[], outer: object[], stubs: string[], methods: Map<string, Method>): void {
  for (const [step, { target, prefix }] of namespacesIn(object)) {
    const inner = [...path, step];
    const start = `${inner.join(".")}.`;
    if (outer.includes(target)) throw new RMIConfigurationError(`The namespace ${inner.join(".")} contains itself`);
    const description = describeMethods(target);
    descriptions.set(target, description);
    // "Issues" becomes "issues.@Issues". The entries for a proxy's own namespaces have their "@" already.
    for (const stub of membersIn(description.stubs, prefix)) {
      stubs.push(start + (prefix || stub.includes(".@") ? stub : `@${stub}`));
    }
    for (const key of membersIn([...description.methods.keys()] as string[], prefix)) {
      const name = start + key;
      if (!methods.has(name)) methods.set(name, { name, find: (owner) => findInNamespace(owner, inner, key) });
    }
    collect(target, inner, [...outer, target], stubs, methods);
  }
}

function describeWithNamespaces(given: object): Description {
  // Served on its own, a wrapper would offer what it holds without its interceptors.
  if (wrappers.has(given)) cannotSend();
  // A plain object may be a Proxy, so its properties are listed only once.
  const isCopied = isPlain(given) && !handleOf(given);
  const object = isCopied ? Object.defineProperties({}, Object.getOwnPropertyDescriptors(given)) : given;
  const description = describeMethods(object);
  if (namespacesIn(object).length === 0) return description;
  const stubs = [...description.stubs];
  const methods = new Map(description.methods as Map<string, Method>);
  collect(object, [], [given], stubs, methods);
  return toDescription(stubs, methods.values());
}

/** Gives the wrapper the members of `object`, for calls in this process. Those do not run the interceptors. */
function forwardMembers(wrapper: object, object: Record<string, AnyFunction>, names: Iterable<string>): void {
  for (const name of names) {
    const [key] = name.split(".");
    if (Object.hasOwn(wrapper, key) || !(key in object)) continue;
    const method = (...args: unknown[]): unknown => object[key](...args);
    Object.defineProperty(wrapper, key, { get: () => (typeof object[key] === "function" ? method : object[key]) });
  }
}

export function createNamespace(object: object, interceptors: readonly Interceptor<object>[]): object {
  if (!isObject(object) || typeof object === "function" || Array.isArray(object) || isThenable(object)) {
    throw new RMIConfigurationError("namespace() takes an object with methods, such as an instance of a class");
  }
  namespaceSupport.describe = describeWithNamespaces;
  // As a value class, it is refused even under `autoRemote`.
  valueClasses.set(Namespace, { name: "Namespace", write: cannotSend, sharingThemselves: new WeakSet() });

  const wrapped = wrappers.get(object);
  const [target = object, prefix = ""] = (object as NamespaceOfProxy)[NAMESPACE] ?? [];
  const contents = wrapped
    ? { ...wrapped, interceptors: [...interceptors, ...wrapped.interceptors] }
    : { target, prefix, interceptors };
  const wrapper = new Namespace();
  wrappers.set(wrapper, contents);
  const { methods } = describeWithNamespaces(contents.target);
  forwardMembers(wrapper, object as never, membersIn([...methods.keys()] as string[], contents.prefix));
  return wrapper;
}
