// What a call may reach, and how it gets there.
import { RMICallForbiddenError, RMIResourceUnavailableError } from "../errors.js";
import { isFailure, messageOf, quote } from "../errors.js";
import { CALL_STATIC, CALL_VARIABLE, CONSTRUCT, GET_VARIABLE } from "../link/protocol.js";
import { describe, describeStatics, type Description } from "../objects/description.js";
import { handleOf, type Handle, type MethodKey } from "../objects/handle.js";
import { remote } from "../objects/remote-object.js";
import { contractOf, decorations, type AnyFunction, type ArgumentCheck, type Method } from "../stubs/contracts.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import type { CallContext } from "./context.js";
import { serving, type ServedCall } from "./served-call.js";

/** A function that a call is allowed to run. */
export interface Callee {
  readonly target: unknown;
  readonly method: string | null;
  readonly run: AnyFunction;
  readonly checks: ArgumentCheck[] | undefined;
  /** How many leading arguments only served to find it. */
  skip: number;
}

function refuse(what: string, name: unknown, hint = ""): never {
  throw new RMICallForbiddenError(
    `the callee offers no ${what} ${typeof name === "string" ? quote(name) : "of that kind"}${hint}`,
  );
}

export function findMethod(target: unknown, description: Description | undefined, key: unknown): Callee {
  const method: Method | undefined = description?.methods.get(key);
  const run = description ? method && (target as Record<string, unknown>)[method.name] : key === null && target;
  if (typeof run !== "function") refuse("method", key);
  return { target, method: method?.name ?? null, run: run as AnyFunction, checks: method?.checks, skip: 0 };
}

/** The names under which a class can be asked for, best first. */
export function namesOf(type: AnyClass, resolver: ClassResolver): string[] {
  const registered = resolver.getName(type);
  return [...(registered ? [registered] : []), ...contractOf(type.prototype as object).stubs, type.name];
}

function findConstructible({ owner, resolver }: CallContext, name: unknown): AnyClass {
  const listed = owner.options.constructible ?? [];
  const type = Array.isArray(listed)
    ? (listed as AnyClass[]).find((candidate) => namesOf(candidate, resolver).includes(name as string))
    : Object.entries(listed).find(([key]) => key === name)?.[1];
  return (type as AnyClass | undefined) ?? refuse("class", name, "; it must be listed in its `constructible` option");
}

/** For the calls that are addressed to a scope, and have a number in place of a method. */
export function findOperation(context: CallContext, operation: MethodKey, [name, method]: unknown[]): Callee {
  const plain = (run: AnyFunction, skip: number): Callee => ({
    target: undefined,
    method: null,
    run,
    checks: undefined,
    skip,
  });
  switch (operation) {
    case GET_VARIABLE:
      return plain(() => context.owner.variable(name), 1);
    case CONSTRUCT: {
      const Type = findConstructible(context, name) as new (...args: unknown[]) => object;
      return plain((...args) => remote(new Type(...args)), 1);
    }
    case CALL_STATIC: {
      const type = findConstructible(context, name);
      return { ...findMethod(type, describeStatics(type), method), skip: 2 };
    }
    case CALL_VARIABLE: {
      const target = context.owner.variable(name);
      if (Object(target) !== target) throw new RMIResourceUnavailableError(`the peer has no ${quote(messageOf(name))}`);
      return { ...findMethod(target, describe(target as object), method), skip: 2 };
    }
    default:
      return refuse("operation", operation);
  }
}

/** Checks the arguments, then runs the method. */
export function invoke(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  const own = callee.skip ? args.slice(callee.skip) : args;
  return callee.checks ? checkAndRun(call, callee, own) : run(call, callee, own);
}

function checkAndRun(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  return decorations.check!(
    callee.checks!,
    args,
    (checked) => run(call, callee, checked),
    (refusal) => (call.failure = refusal),
  );
}

function run(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  if (call.aborted) throw call.signal.reason;
  call.started = true;
  const { target, method } = callee;
  const handle = handleOf(target);
  if (handle) return relay(call, handle, callee, args);
  const outer = serving.call;
  serving.call = call;
  try {
    return Reflect.apply(callee.run, method === null ? undefined : target, args);
  } finally {
    serving.call = outer;
  }
}

/** Passes the bare call on: the stub's decorators have acted at the caller, and will at the owner. */
function relay(call: ServedCall, handle: Handle, { target, method }: Callee, args: unknown[]): unknown {
  const options = call.id ? { signal: call.signal } : { oneWay: true };
  return handle.scope.host.call(handle, target as object, method, args, options)?.catch((error: unknown) => {
    if (isFailure(error)) call.failure = error;
    throw error;
  });
}
