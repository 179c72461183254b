import { handled } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { CALL_STATIC, CALL_VARIABLE, CONSTRUCT, GET_VARIABLE, MAP } from "../link/protocol.js";
import type { MethodKey } from "../objects/references.js";

export interface InterceptedCall<Connection> {
  readonly connection: Connection;
  /** The proxy that is called, or the object that is served. A call on a pending result has no proxy yet. */
  readonly target: unknown;
  /** The method's name, or one in brackets such as `"(function)"`. */
  readonly method: string;
  readonly oneWay: boolean;
  readonly signal: AbortSignal | undefined;
  /** Both may be changed or replaced before `next`. */
  args: unknown[];
  metadata: Record<string, unknown>;
}

export type Interceptor<Connection> = (
  call: InterceptedCall<Connection>,
  next: (call?: InterceptedCall<Connection>) => Promise<unknown>,
) => unknown;

const operationNames: Record<number, string> = {
  [GET_VARIABLE]: "(variable)",
  [CONSTRUCT]: "(new)",
  [CALL_STATIC]: "(static)",
  [CALL_VARIABLE]: "(message)",
  [MAP]: "(map)",
};

export function nameOf(method: MethodKey): string {
  return typeof method === "string" ? method : (operationNames[method!] ?? "(function)");
}

/**
 * Runs a call through the interceptors, and gives a promise only if it must. If they pass on the very promise that
 * `next` gave for a result that was there at once, so is this one: it is then sent before a later call can change it.
 */
export function interceptEagerly(
  interceptors: readonly Interceptor<object>[],
  call: InterceptedCall<object>,
  finish: (call: InterceptedCall<object>) => unknown,
): unknown {
  let last: { promise: Promise<unknown>; result: unknown } | undefined;
  const promise = intercept(interceptors, call, (changed) => {
    const result = finish(changed);
    return (last = { promise: Promise.resolve(result), result }).promise;
  });
  return promise === last?.promise && !isThenable(last.result) ? last.result : promise;
}

/** Runs a call through the interceptors, first to last. Each starts synchronously, so they keep calls in order. */
export function intercept(
  interceptors: readonly Interceptor<object>[],
  call: InterceptedCall<object>,
  finish: (call: InterceptedCall<object>) => unknown,
  index = 0,
): Promise<unknown> {
  const next = (changed = call): Promise<unknown> => intercept(interceptors, changed, finish, index + 1);
  try {
    return handled(Promise.resolve(index < interceptors.length ? interceptors[index](call, next) : finish(call)));
  } catch (error) {
    return handled(Promise.reject(error));
  }
}
