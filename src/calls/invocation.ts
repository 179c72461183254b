// The end of the serve chain: what a call may reach, and how that is run.
import { abortReason } from "../base/abort.js";
import { RMICallForbiddenError, RMIError, isFailure, quote } from "../base/errors.js";
import { CHECKED, type CheckedFunction } from "../objects/checked-function.js";
import type { AnyFunction, Description, Method } from "../objects/contracts.js";
import { handleOf, type CallOptions, type Handle } from "../objects/references.js";
import { withDeadline } from "./failures.js";
import { serving, type Callee, type ServedCall } from "./served-call.js";

const NO_ARGUMENTS: unknown[] = [];

export function notOffered(what: string, name: unknown, hint = ""): never {
  throw new RMICallForbiddenError(
    `the peer has no callable ${what} ${typeof name === "string" ? quote(name) : "of that kind"}${hint}`,
  );
}

export function findMethod(target: unknown, description: Description | undefined, key: unknown): Callee {
  const method: Method | undefined = description?.methods.get(key);
  if (method?.find) return method.find(target as object) as Callee;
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

/** Checks the arguments, and then runs the method. */
export function invoke(call: ServedCall): unknown {
  const { guard, skip } = call.callee;
  const args = skip ? call.args.slice(skip) : call.args;
  // A method that keeps its `currentCall()` must not keep its arguments through that.
  call.args = NO_ARGUMENTS;
  return guard ? checkAndRun(call, args) : run(call, args);
}

function checkAndRun(call: ServedCall, args: unknown[]): unknown {
  return call.callee.guard!(
    args,
    (checked) => run(call, checked),
    (refusal) => (call.failure = refusal),
  );
}

function run(call: ServedCall, args: unknown[]): unknown {
  if (call.aborted) throw abortReason(call.signal);
  const { target, method, run } = call.callee;
  const handle = handleOf(target);
  const isRepeated = call.started;
  call.started = true;
  if (handle) return relay(call, handle, args, isRepeated);
  const outer = serving.call;
  serving.call = call;
  try {
    return Reflect.apply(run, method === null ? undefined : target, args);
  } finally {
    serving.call = outer;
  }
}

/** Passes a call on to a proxy. It skips the stub's decorators, which have acted at the caller and will at the owner. */
function relay(call: ServedCall, handle: Handle, args: unknown[], isRepeated: boolean): unknown {
  const { method } = call.callee;
  const self = call.callee.target as object;
  const given: CallOptions = { ...(call.id ? { signal: call.signal } : { oneWay: true }), key: call.idempotencyKey };
  const { options } = withDeadline({ handle, self, method, args, options: given }, call.deadline);
  return handle.scope.host.outgoing.call(handle, self, method, args, options)?.catch((error: unknown) => {
    // An interceptor may call `next` again, and the earlier attempt may have run.
    if (isRepeated && error instanceof RMIError && error.outcome === "not-run") error.outcome = "unknown";
    if (isFailure(error)) call.failure = error;
    else call.relayedError = error;
    throw error;
  });
}
