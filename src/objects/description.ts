import { shared } from "../base/copies.js";
import { expectOfPeer } from "../base/errors.js";
import { isPlain } from "../base/kinds.js";
import { isCount, type Token } from "../values/tokens.js";
import { contractOf, isCallableName, type Description, type Method } from "./contracts.js";
import { handleOf, type RemoteClass } from "./references.js";

/** The key is a prototype, or the RemoteClass of proxies that are relayed. */
const cache = new WeakMap<object, Description>();

/** The first call of `namespace` sets `describe`, so a program without namespaces never looks for them. */
export const namespaceSupport = shared<{ describe?(object: object): Description }>("namespaceSupport.1", {});

export function toDescription(stubs: readonly string[], all: Iterable<Method>): Description {
  const methods = new Map<string, Method>();
  for (const method of all) if (!method.forbidden) methods.set(method.name, method);
  const tokens = [stubs.length, ...stubs, ...methods.keys()];
  return { stubs, methods, tokens, key: JSON.stringify(tokens) };
}

function describeContract(start: object, inherit?: boolean): Description {
  const { stubs, methods } = contractOf(start, inherit);
  return toDescription(stubs, methods.values());
}

function describeRelayed({ stubs, methods }: RemoteClass): Description {
  return toDescription(
    stubs,
    methods.map((name) => ({ name })),
  );
}

/** Compilers and bundlers turn a module's exports into getters, and mark it in one of these ways. */
function isModule(object: object): boolean {
  return "__esModule" in object || (object as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === "Module";
}

/** MobX turns all the functions of an object into getters. */
function isOfMobx(object: object): boolean {
  return Object.getOwnPropertySymbols(object).some((key) => key.description === "mobx administration");
}

/** The object whose own properties are the members of `object`. */
export function membersOf(object: object): object {
  return isPlain(object) && (isModule(object) || isOfMobx(object)) ? { ...object } : object;
}

/** Describes an object without its namespaces. */
export function describeMethods(object: object): Description {
  const remoteClass = handleOf(object)?.remoteClass;
  const prototype = Object.getPrototypeOf(object) as object | null;
  let description = cache.get(remoteClass ?? prototype!);
  if (description) return description;

  if (isPlain(object)) {
    // Nearly every object has methods that are plain properties, and then needs no second look.
    description = describeContract(object, false);
    return description.methods.size > 0 && !isModule(object) ? description : describeContract(membersOf(object), false);
  }
  description = remoteClass ? describeRelayed(remoteClass) : describeContract(prototype!);
  cache.set(remoteClass ?? prototype!, description);
  return description;
}

/** A function has no description, because the peer can only call the function itself. */
export function describe(object: object): Description | undefined {
  if (typeof object === "function") return undefined;
  return namespaceSupport.describe?.(object) ?? describeMethods(object);
}

export function describeStatics(type: object): Description {
  return describeContract(type);
}

/** Reads the operands of a DESCRIBE. It drops names such as `then`, which would be dangerous on a proxy. */
export function readDescription([stubCount, ...names]: Token[]): RemoteClass {
  expectOfPeer(isCount(stubCount) && names.every((name) => typeof name === "string"), "description");
  return { stubs: names.slice(0, stubCount), methods: names.slice(stubCount).filter(isCallableName) };
}
