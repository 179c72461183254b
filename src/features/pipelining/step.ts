import { currentContext, inContext } from "../../base/async-context.js";
import { handled, missingFeature } from "../../base/errors.js";
import { appended } from "../../base/lists.js";
import { extended } from "../../base/records.js";
import { DeferredCall } from "../../calls/deferred-call.js";
import { notSent } from "../../calls/failures.js";
import { FORGET, KEEP } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import { PendingResult } from "../../objects/pending-result.js";
import type { Call, CallListener, CallOptions, CallResult, Handle, Scope, Send } from "../../objects/references.js";
import { PendingPins } from "./pending-pins.js";

export type CallLocally = (args: unknown[], options: CallOptions) => Promise<unknown>;

/** One call of a pipeline, as its caller sees it. */
export class Step implements CallListener {
  /** While the callee keeps the result: the call's id and scope. */
  id: number | undefined;
  scope: Scope | undefined;
  /** Only a sending that happens at once counts: a later one may be a retry, or a call that a stub's own body makes. */
  wantsResultKept = true;
  promise!: Promise<unknown>;
  /** Once it has succeeded, and the calls that waited here for that have been made. */
  result: { value: unknown } | undefined;
  /** For a call on an earlier result: the keys into that, its step, and what to do if it is no longer kept. */
  path: string[] | undefined;
  earlier: { step: Step; callLocally: CallLocally } | undefined;
  #waiting: ((value: unknown) => void)[] | undefined;

  constructor(
    readonly options: CallOptions | undefined,
    /** The proxy at the start of the chain. Absent for a local object. */
    readonly origin: Handle | undefined,
  ) {}

  /** One that stands for a value which is here. */
  static settled(value: unknown, options: CallOptions | undefined, origin: Handle | undefined): Step {
    const step = new Step(options, origin);
    step.promise = handled(Promise.resolve(value));
    step.result = { value };
    return step;
  }

  /** What its pending results turn into, where text is wanted. */
  toText(): string {
    return "[pending result]";
  }

  /** Runs when its pending results are spread, which would give nothing. */
  listed(): void {}

  /** Follows what `call` returns or throws. */
  attempt(call: () => unknown): void {
    try {
      this.follow(call());
    } catch (error) {
      this.follow(Promise.reject(error));
    }
  }

  /** `promise` settles only after the calls that wait here, so the program cannot overtake them. */
  follow(result: unknown): void {
    this.wantsResultKept = false;
    this.promise = handled(
      Promise.resolve(result).then((value) => {
        for (const run of this.#waiting ?? []) run(value);
        this.#waiting = undefined;
        this.result = { value };
        return value;
      }),
    );
  }

  /** Runs a dependent call as soon as the result is here, and returns its own. */
  withResult(call: (value: unknown) => unknown): Promise<unknown> {
    return handled(
      new Promise((resolve, reject) => {
        if (this.result) return resolve(call(this.result.value));
        this.promise.catch(reject);
        // Whoever made the earlier call may be another user.
        const context = currentContext();
        this.#waiting = appended(this.#waiting, (value) =>
          resolve(new Promise((made) => made(inContext(context, () => call(value))))),
        );
      }),
    );
  }

  /** Its stage of the send chain. */
  send(call: Call, next: Send): CallResult {
    const { host } = call.handle.scope;
    if (!host.owner.features.some(({ name }) => name === "pipelining")) {
      return notSent(call.method, missingFeature("pipelining"));
    }
    const diverted = this.divert(call);
    if (diverted) return diverted;
    const { path } = this;
    if (!this.wantsResultKept || call.options.oneWay || !host.peer.pipelines) return next(extended(call, { path }));
    return next(extended(call, { path, flags: KEEP, listeners: [...(call.listeners ?? []), this] }));
  }

  /** An interceptor may delay a call until the callee has forgotten the earlier result. It is then made from here. */
  divert(call: Call): Promise<unknown> | undefined {
    const { timeout, since } = call.options;
    const { earlier, options } = this;
    return earlier && !earlier.step.id ? earlier.callLocally(call.args, { ...options, timeout, since }) : undefined;
  }

  sent(id: number, scope: Scope): void {
    this.id = id;
    this.scope = scope;
    this.wantsResultKept = false;
  }

  ended(): void {
    this.scope!.host.link.send(plainMessage([FORGET, this.id]));
    this.id = undefined;
  }
}

/**
 * Defers a call until `ready` calls its function. If `ready` rejects, so does the call. `isFinal` is false if a stub
 * or an interceptor has yet to see the arguments.
 */
export function deferCall(
  call: Call,
  isFinal: boolean,
  ready: (goOn: (value: unknown) => void, pins: PendingPins) => Promise<unknown>,
  send: (call: Call, value: unknown) => unknown,
): Promise<unknown> {
  const deferred = new DeferredCall(call);
  const pins = new PendingPins(call.handle.scope.host);
  try {
    deferred.capture(!isFinal);
  } catch {
    // Sending reports that, and a redirect may take arguments that cannot be sent.
  }
  // A call that is not final is a later step, and its caller would repeat the whole pipeline, whose start may have run.
  const ifLate = isFinal ? "not-run" : "unknown";
  const result = deferred.wait(undefined, pins, "a pending result that it needs did not come", ifLate);
  ready((value) => deferred.resume((copy) => send(copy, value)), pins).catch((error: unknown) => deferred.fail(error));
  return result;
}

/** A pending result: a part of a step's. */
export abstract class StepResult extends PendingResult {
  constructor(
    readonly step: Step,
    readonly path: string[],
  ) {
    super();
  }

  get settled(): boolean {
    return this.step.result !== undefined;
  }

  /** Takes over a call that has this among its arguments, and whose callee does not have it. */
  defer(call: Call): Promise<unknown> {
    const { earlier, path } = (call.options.stage ?? {}) as Partial<Step>;
    // The call's own step adds itself again if it still wants the result kept.
    const listeners = call.listeners?.filter((listener) => !(listener instanceof Step));
    return deferCall(
      { ...call, listeners },
      true,
      (goOn, pins) => {
        if (earlier) pins.addComing({ step: earlier.step, path: path! });
        return this.step.promise.then(goOn);
      },
      (copy) => copy.handle.scope.host.owner.chains.resend(copy),
    );
  }
}
