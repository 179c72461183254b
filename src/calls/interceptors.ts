// The stages that run the program's interceptors.
import { unlessAborted } from "../base/abort.js";
import { currentContext } from "../base/async-context.js";
import { handled, ignore } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { checkDuration } from "../base/limits.js";
import { extended } from "../base/records.js";
import { nameOf } from "../link/protocol.js";
import type { Call, CallResult, Send } from "../objects/references.js";
import { serviceOf } from "../objects/service-name.js";
import { forCaller } from "./caller-stack.js";
import { withDeadline } from "./failures.js";
import type { ServeStage, ServedCall } from "./served-call.js";
import { sendWithSignal } from "./signals.js";

export interface InterceptedCall<Connection> {
  readonly connection: Connection;
  /** The proxy that is called, or the object that is served. A call on a pending result has no proxy yet. */
  readonly target: unknown;
  /** The name of the target's stub class, or else of its class, if that is known. */
  readonly service?: string | undefined;
  /** The method's name, or one in brackets such as `"(function)"`. */
  readonly method: string;
  readonly oneWay: boolean;
  /** An outgoing interceptor may set both before `next`. The caller's own signal still cancels the call. */
  signal: AbortSignal | undefined;
  timeout?: number | undefined;
  /** Both may be changed or replaced before `next`. */
  args: unknown[];
  metadata: Record<string, unknown>;
}

/** Under this key, an intercepted call has a function that returns its record. Add-ons observe the call through that. */
export const RECORD: unique symbol = Symbol.for("farcall.record.1");

export interface WithRecord extends InterceptedCall<object> {
  [RECORD](): Call | ServedCall;
}

export type Interceptor<Connection> = (
  call: InterceptedCall<Connection>,
  next: (call?: InterceptedCall<Connection>) => Promise<unknown>,
) => unknown;

/** Runs a call through the interceptors, first to last. Each starts synchronously, so they keep calls in order. */
function intercept(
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

export function outgoingStage(interceptors: readonly Interceptor<object>[]): (call: Call, next: Send) => CallResult {
  return (call, next) => {
    const { self, args, options } = call;
    if (options.isIntercepted) return next(call);
    const session = call.handle.scope.host;
    let hasLeft = false;
    const view: WithRecord = {
      connection: session.owner.connection,
      target: self,
      service: serviceOf(self),
      method: nameOf(call.method),
      oneWay: options.oneWay ?? false,
      signal: options.signal,
      timeout: options.timeout,
      args,
      metadata: { ...options.metadata },
      [RECORD]: () => call,
    };
    const result = intercept(interceptors, view, ({ args, metadata, signal, timeout = options.timeout }) => {
      hasLeft = true;
      if (timeout !== undefined) checkDuration("timeout", timeout);
      const sent = Object.keys(metadata).length > 0 ? metadata : undefined;
      const isSame = timeout === options.timeout && sent === options.metadata;
      const changed = isSame ? options : extended(options, { timeout, metadata: sent });
      return sendWithSignal(withDeadline({ ...call, args, options: changed }), signal, next);
    });
    if (!hasLeft) session.protect(args);
    // An interceptor may be waiting for something else when the signal fires.
    return options.oneWay ? result : forCaller(unlessAborted(result, options.signal));
  };
}

export function incomingStage(interceptors: readonly Interceptor<object>[]): ServeStage {
  return (call, next) => {
    const { session, callee } = call;
    if (callee.isComposite) return next(call);
    const view: WithRecord = {
      connection: session.owner.connection,
      target: callee.target,
      service: call.service,
      method: call.name,
      oneWay: call.id === 0,
      args: call.args,
      metadata: call.metadata ?? {},
      // V8 adds the properties from a computed key or a getter onwards one by one, so these come last.
      [RECORD]: () => call,
      get signal(): AbortSignal {
        return call.signal;
      },
    };
    let last: { promise: Promise<unknown>; result: unknown } | undefined;
    let mayWait = false;
    const protect = (): void => void last?.promise.then((value) => session.protect(value), ignore);
    const promise = intercept(interceptors, view, ({ args, metadata }) => {
      call.args = args;
      call.metadata = metadata;
      call.asyncContext = currentContext();
      const result = next(call);
      last = { promise: Promise.resolve(result), result };
      if (mayWait) protect();
      return last.promise;
    });
    // The interceptors have only passed the result on. If that is there already, it is sent before a later call can
    // change it.
    if (promise === last?.promise) return isThenable(last.result) ? promise : last.result;
    mayWait = true;
    protect();
    // A result that an interceptor has replaced with an error will never be sent.
    promise.catch(() => last?.promise.then((value) => session.dropUnsent(value), ignore));
    return promise;
  };
}
