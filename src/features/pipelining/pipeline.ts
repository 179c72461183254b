import { shared } from "../../base/copies.js";
import { RMICallForbiddenError, RMIConfigurationError, asFailure, quote } from "../../base/errors.js";
import { extended } from "../../base/records.js";
import { forCaller } from "../../calls/caller-stack.js";
import { BEHIND, pendingBehind } from "../../objects/pending-result.js";
import type { AnyFunction } from "../../objects/contracts.js";
import { describe } from "../../objects/description.js";
import { MAKE_VIEW, NAMESPACE, createView, type ChooseOptions, type NamespaceOfProxy } from "../../objects/proxy.js";
import { Handle, OPTIONS, handleOf, type CallOptions, type MethodKey, type Proxied } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import { follow, followToReference } from "./follow.js";
import type { Pipeline } from "./pipeline-types.js";
import { Step, StepResult, deferCall, type CallLocally } from "./step.js";

/** Records a call instead of making it, and returns the step that stands for its result. */
export interface Recording {
  call(target: StepResult, args: unknown[]): Step;
}

/** The recording of the `mapRemote` whose function is running, if any. */
export const recording = shared<{ current: Recording | undefined }>("recording.2", { current: undefined });

export function isRemote(value: unknown): boolean {
  return Object(value) === value && isByReference(value as object);
}

function isPending(value: unknown): value is Promise<unknown> {
  return pendingBehind(value) !== undefined;
}

/** Marks what `read` throws as the library's own failure. */
function failing<T>(read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw asFailure(error as RMICallForbiddenError);
  }
}

export function followLocally(value: unknown, path: string[]): unknown {
  return failing(() => follow(value, path, isRemote));
}

export function splitAtReference(value: unknown, path: string[]): [target: unknown, keys: string[]] {
  return failing(() => followToReference(value, path, isRemote));
}

/** Calls the method through its namespaces, as the program would, so that the decorators of their stubs apply. */
function callMethod(object: object, keys: string[], args: unknown[]): unknown {
  type Members = Record<string, AnyFunction> | undefined;
  const inner = keys.slice(0, -1).reduce((outer, key) => outer?.[key] as unknown as Members, object as Members);
  const name = keys.at(-1)!;
  // A method with a dot in its own name has no namespace on a local object.
  return typeof inner === "object" && name in inner
    ? inner[name](...args)
    : (object as Members)![keys.join(".")](...args);
}

/** Calls a method of a result that has arrived, by the same rules as the callee. A bare call skips the stub's decorators. */
function callOn(
  value: unknown,
  path: string[],
  args: unknown[],
  options: CallOptions | undefined,
  isBare: boolean,
): unknown {
  const [target, keys] = splitAtReference(value, path) as [object, string[]];
  const name = keys.join(".");
  const isMethod = keys.length > 0;
  if (isRemote(target)) {
    if (!handleOf(target) && args.some(isPending)) {
      // A local object gets its arguments as they are, so pending results must be awaited first.
      const given = args.map(async (arg) => [isPending(arg) ? await arg : arg]);
      return Promise.all(given).then((all) => callOn(value, path, all.flat(), options, isBare));
    }
    const handle = handleOf(target);
    const view = handle && options ? createView(target, options) : target;
    if (isMethod ? describe(target)?.methods.has(name) : typeof view === "function") {
      if (!isMethod) return (view as AnyFunction)(...args);
      if (!handle || !isBare) return callMethod(view, keys, args);
      return handle.scope.host.outgoing.call(handle, view, name, args, (view as Proxied)[OPTIONS]);
    }
  }
  // A path into a remote object that is not a namespace gets the same error as it does from the callee.
  followLocally(value, path.slice(0, -1));
  throw asFailure(
    new RMICallForbiddenError(
      `A pipeline can only call remote objects and functions, and ${quote(path.join("."))} is neither`,
    ),
  );
}

/** Makes a call once an earlier result has arrived. This is for a result that the callee does not keep. */
function callWhenSettled(
  earlier: Step,
  path: string[],
  isBare: boolean,
  args: unknown[],
  options?: CallOptions,
): Promise<unknown> {
  const { origin, result } = earlier;
  if (!origin || result) return earlier.withResult((value) => callOn(value, path, args, options, isBare));
  return deferCall(
    { handle: origin, self: undefined, method: path.at(-1) ?? null, args, options: options ?? {} },
    false,
    (goOn) => earlier.withResult(goOn),
    (copy, value) => callOn(value, path, copy.args, copy.options, isBare),
  );
}

/** Sends a call to a part of a result that the callee keeps. */
export function sendAfter(
  earlier: Step,
  path: string[],
  method: MethodKey,
  args: unknown[],
  step: Step,
  callLocally: CallLocally,
): unknown {
  const { id, scope } = earlier;
  const { options } = step;
  step.path = path;
  step.earlier = { step: earlier, callLocally };
  const result = scope!.host.outgoing.call(
    new Handle(scope!, -id!),
    undefined,
    method,
    args,
    extended(options, { stage: step }),
  );
  // If the earlier call failed too, its error is the one to report: its stub's decorators have seen it.
  return result?.catch(async (error: unknown) => {
    await earlier.promise;
    throw error;
  });
}

export function nextStep(
  earlier: Step,
  path: string[],
  args: unknown[],
  isBare = false,
  options = earlier.options,
): Step {
  const { origin, result } = earlier;
  const step = new Step(options, origin);
  step.attempt(() => {
    if (result) return callOn(result.value, path, args, extended(options, { stage: step }), isBare);
    const callLocally = callWhenSettled.bind(undefined, earlier, path, isBare);
    if (!earlier.id) return callLocally(args, options);
    return sendAfter(earlier, path.slice(0, -1), path.at(-1) ?? null, args, step, callLocally);
  });
  return step;
}

/**
 * The handler of a pending result's Proxy. Reading a property only extends the path. Nothing is sent until a call.
 */
class StandIn extends StepResult implements ProxyHandler<AnyFunction> {
  constructor(
    step: Step,
    path: string[],
    readonly isStart: boolean,
    /** For the calls that are made on it. */
    readonly options: CallOptions | undefined,
  ) {
    super(step, path);
  }

  read(): unknown {
    return followLocally(this.step.result!.value, this.path);
  }

  apply(_target: unknown, _this: unknown, args: unknown[]): unknown {
    if (recording.current) expectNoOwnOptions(this);
    return standIn(
      recording.current?.call(this, args) ?? nextStep(this.step, this.path, args, false, this.options),
      [],
    );
  }

  get(_target: unknown, key: string | symbol): unknown {
    const { step, path, options } = this;
    if (key === "then" || key === "catch" || key === "finally") {
      if (this.isStart) return undefined;
      return (...args: unknown[]) => {
        const promise = forCaller(step.promise.then((value) => followLocally(value, path)));
        return (promise[key] as AnyFunction)(...args);
      };
    }
    if (key === BEHIND) return this;
    if (key === MAKE_VIEW)
      return (choose: ChooseOptions) => standIn(step, path, this.isStart, extended(options, choose(options)));
    // MobX replaces any other function in its state with a wrapper.
    if (key === "isMobxAction") return true;
    if (key === Symbol.toPrimitive) return () => step.toText();
    if (typeof key === "symbol" || key === "toJSON" || key in Object.prototype) return undefined;
    return standIn(step, [...path, key], false, options);
  }

  ownKeys(target: AnyFunction): (string | symbol)[] {
    this.step.listed();
    return Reflect.ownKeys(target);
  }
}

/** A map is one call, so nothing in it can have options of its own. */
export function expectNoOwnOptions(result: StepResult): void {
  if ((result as StandIn).options === result.step.options) return;
  throw new RMIConfigurationError(
    "mapRemote() takes its options from the call that returns the list. Use withOptions() or oneWay() before that call",
  );
}

export function standIn(step: Step, path: string[], isStart = false, options = step.options): unknown {
  return new Proxy(() => {}, new StandIn(step, path, isStart, options));
}

/** Chains dependent calls into one round trip: `await pipeline(api).login(token).profile().name`. */
export function pipeline<T extends object>(proxy: T): Pipeline<T> {
  if (!isRemote(proxy))
    throw new RMIConfigurationError("pipeline() takes a proxy, or an object that is sent by reference");
  const [start = proxy, prefix = ""] = (proxy as NamespaceOfProxy)[NAMESPACE] ?? [];
  const step = Step.settled(start, (start as Proxied)[OPTIONS], handleOf(start));
  return standIn(step, prefix.split(".").slice(0, -1), true) as Pipeline<T>;
}
