// What a call may reach, and how it gets there.
import { currentContext } from "../base/async-context.js";
import { RMICallForbiddenError, isFailure, quote } from "../base/errors.js";
import { CHECKED, type CheckedFunction } from "../objects/checked-function.js";
import type { AnyFunction, Description, Method } from "../objects/contracts.js";
import { handleOf, type Handle } from "../objects/references.js";
import type { Callee } from "./seams.js";
import { serving, servingStorage, type ServedCall } from "./served-call.js";

export function notOffered(what: string, name: unknown, hint = ""): never {
  throw new RMICallForbiddenError(
    `the callee offers no ${what} ${typeof name === "string" ? quote(name) : "of that kind"}${hint}`,
  );
}

export function findMethod(target: unknown, description: Description | undefined, key: unknown): Callee {
  const method: Method | undefined = description?.methods.get(key);
  const run = description ? method && (target as Record<string, unknown>)[method.name] : key === null && target;
  if (typeof run !== "function") notOffered("method", key);
  const checked = (run as { [CHECKED]?: CheckedFunction })[CHECKED];
  const inner = checked?.wrapper === run && !method?.guard ? checked : undefined;
  return {
    target,
    method: method?.name ?? null,
    run: inner?.run ?? (run as AnyFunction),
    guard: (inner ?? method)?.guard,
  };
}

/** Checks the arguments, then runs the method. */
export function invoke(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  const own = callee.skip ? args.slice(callee.skip) : args;
  return callee.guard ? checkAndRun(call, callee, own) : run(call, callee, own);
}

function checkAndRun(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  return callee.guard!(
    args,
    (checked) => run(call, callee, checked),
    (refusal) => (call.failure = refusal),
  );
}

function run(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  if (call.aborted) throw call.signal.reason;
  call.started = true;
  const handle = handleOf(callee.target);
  if (handle) return relay(call, handle, callee, args);
  return call.context.owner.options.asyncContext ? applyInStorage(call, callee, args) : apply(call, callee, args);
}

/** The store is not the call itself, since each timer that the method starts would then keep its arguments. */
function applyInStorage(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  const { context, idempotencyKey, controller } = call;
  const facts = { context, idempotencyKey, controller, metadata: (call.metadata ??= {}) };
  return servingStorage!.run(facts, () => apply(call, callee, args));
}

function apply(call: ServedCall, callee: Callee, args: unknown[]): unknown {
  const { target, method } = callee;
  const { asyncContext, incomingInterceptors } = call.context.owner.options;
  if (asyncContext || incomingInterceptors) call.asyncContext = currentContext();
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
  call.relayed = true;
  const key = call.idempotencyKey;
  const { host } = handle.scope;
  // Where this connection cannot send it again, the caller still can.
  const idempotent = key !== undefined && !host.owner.lacksHeldCalls;
  const options = { ...(call.id ? { signal: call.signal } : { oneWay: true }), key, idempotent };
  return host.outgoing.call(handle, target as object, method, args, options)?.catch((error: unknown) => {
    if (isFailure(error)) call.failure = error;
    throw error;
  });
}
