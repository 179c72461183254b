import { expectOfPeer } from "../base/errors.js";
import { isPlain } from "../base/kinds.js";
import { isCount, type Token } from "../values/tokens.js";
import { contractOf, isCallableName, type Description, type Method } from "./contracts.js";
import { handleOf, type RemoteClass } from "./references.js";

/** By prototype, or by the RemoteClass of proxies that are relayed. */
const known = new WeakMap<object, Description>();

function toDescription(stubNames: readonly string[], all: Iterable<Method>): Description {
  const methods = new Map<string, Method>();
  for (const method of all) if (!method.forbidden) methods.set(method.name, method);
  const tokens = [stubNames.length, ...stubNames, ...methods.keys()];
  return { methods, tokens, key: JSON.stringify(tokens) };
}

function describeContract(holder: object, inherit?: boolean): Description {
  const { stubs, methods } = contractOf(holder, inherit);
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

/** A function has no description: only the call itself is offered. */
export function describe(object: object): Description | undefined {
  if (typeof object === "function") return undefined;
  const remoteClass = handleOf(object)?.remoteClass;
  const prototype = Object.getPrototypeOf(object) as object | null;
  let description = known.get(remoteClass ?? prototype!);
  if (description) return description;

  if (isPlain(object)) return describeContract(isModule(object) ? { ...object } : object, false);
  description = remoteClass ? describeRelayed(remoteClass) : describeContract(prototype!);
  known.set(remoteClass ?? prototype!, description);
  return description;
}

export function describeStatics(type: object): Description {
  return describeContract(type);
}

/** Reads the operands of a DESCRIBE. Names such as `then` are dropped, whatever the peer says. */
export function readDescription([stubCount, ...names]: Token[]): RemoteClass {
  expectOfPeer(isCount(stubCount) && names.every((name) => typeof name === "string"), "description");
  return { stubs: names.slice(0, stubCount), methods: names.slice(stubCount).filter(isCallableName) };
}
