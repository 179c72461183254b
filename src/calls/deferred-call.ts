// A call that is sent later, or again, behaves as if it had left when it was made: its arguments are those of that
// moment, the proxies among them are pinned, its timeout is running, its signal still cancels it, and it has its caller's
// async context.
import { abortReason, onAbort } from "../base/abort.js";
import { currentContext, inContext, type AsyncContext } from "../base/async-context.js";
import { handled, type Outcome } from "../base/errors.js";
import { liveKindOf } from "../base/kinds.js";
import { extended } from "../base/records.js";
import { after } from "../base/timers.js";
import { WITH_METADATA } from "../link/protocol.js";
import { Pins } from "../objects/pins.js";
import type { Call } from "../objects/references.js";
import { isByReference } from "../objects/remote-object.js";
import { SharedInstance } from "../values/classes.js";
import { Snapshot, isBuiltByRead, leaving, type Written } from "../values/snapshot.js";
import { ValueWriter } from "../values/writer.js";
import { COUNT, FIRST_VALUE, FLAGS, countLeadingValues, writeCall } from "./call-message.js";
import { failureOf, timeLeftOf, timeoutError, timeoutOf } from "./failures.js";

/** Whether it is a value that only one receiver can use, and that can therefore be sent only once. */
export function isSingleUse(reference: object): boolean {
  const kind = !isByReference(reference) && liveKindOf(reference);
  return kind === "iterable" || kind === "readable" || kind === "writable";
}

export class DeferredCall {
  /** Has the original arguments only until there is a snapshot. */
  call: Call;
  /** The proxies and all else among its arguments that is not sent as a copy. */
  references: readonly object[] = [];
  /** At least its encoded size. */
  size = 0;
  #snapshot: Snapshot | undefined;
  #leavesInstances = false;
  #context: AsyncContext | undefined;
  /** Present while it waits. */
  #end: ((outcome: () => unknown) => void) | undefined;

  constructor({ handle, self, method, args, options, listeners }: Call) {
    this.call = {
      handle,
      self,
      method,
      args,
      listeners,
      options: extended(options, { since: options.since ?? performance.now() }),
    };
  }

  /** The memory that its arguments will take at the callee. */
  get weight(): number {
    return this.#snapshot?.weight ?? 0;
  }

  /**
   * Takes the snapshot of the arguments, and throws if they cannot be sent. With `leavesInstances`, an instance of a
   * class with a `read` stays as it is, for a stub or an interceptor that has yet to see it.
   */
  capture(leavesInstances = false): this {
    const session = this.call.handle.scope.host;
    this.#context = currentContext();
    const message = writeCall(leavesInstances ? leaving(session, isBuiltByRead) : session, this.call);
    this.#leavesInstances = leavesInstances;
    return this.captureFrom(message instanceof ValueWriter ? message.finish() : message);
  }

  /** Takes the snapshot from the message in which the call was sent, so that no getter runs twice. */
  captureFrom(message: Written): this {
    this.#snapshot = new Snapshot(message, this.call.handle.scope.host);
    this.references = this.#snapshot.references;
    this.size = message.size;
    this.call = { ...this.call, args: [] };
    return this;
  }

  /** Returns the call with fresh copies of its arguments, which are sent exactly as the originals would have been. */
  copy(): Call {
    const snapshot = this.#snapshot;
    if (!snapshot) return this.call;
    const flags = snapshot.tokens[FLAGS] as number;
    const leading = countLeadingValues(flags);
    // Such an instance is a reference only within its own data, and must be written as one again.
    const references = this.references.map((reference) =>
      !this.#leavesInstances && isBuiltByRead(reference) && !isByReference(reference)
        ? new SharedInstance(reference)
        : reference,
    );
    const values = snapshot.sealedValues(FIRST_VALUE, leading + (snapshot.tokens[COUNT] as number), references);
    const metadata = flags & WITH_METADATA ? (values[leading - 1] as Record<string, unknown>) : undefined;
    return { ...this.call, args: values.slice(leading), options: extended(this.call.options, { metadata }) };
  }

  /**
   * Starts waiting for `resume` or `fail`, and returns the call's result. `onEnd` runs when the wait is over for any
   * reason. `missed` says in a timeout's message what did not come, and `ifLate` is that error's outcome.
   */
  wait(onEnd?: () => void, pins = new Pins(), missed?: string, ifLate: Outcome = "not-run"): Promise<unknown> {
    const { handle, self, method, options } = this.call;
    const { signal } = options;
    const timeLeft = timeLeftOf(this.call);
    const expire = (): void => this.fail(failureOf(method, timeoutError(timeoutOf(this.call), missed), ifLate));
    pins.add([self, ...this.references]);
    handle.scope.host.protect(this.references);
    return handled(
      new Promise((resolve) => {
        const timer = timeLeft < Infinity ? after(Math.max(0, timeLeft), expire) : undefined;
        const stopListening = signal && onAbort(signal, (reason) => this.fail(reason));
        this.#end = (outcome) => {
          this.#end = undefined;
          clearTimeout(timer);
          stopListening?.();
          onEnd?.();
          resolve(new Promise((settle) => settle(outcome())));
          // Only now, or the release would overtake the call.
          pins.release();
        };
        if (signal?.aborted) this.fail(abortReason(signal));
      }),
    );
  }

  /** Ends the wait, if it is still waiting, with the result of `send`. */
  resume(send: (call: Call) => unknown): void {
    this.#end?.(() => {
      let call: Call;
      try {
        call = this.copy();
      } catch (error) {
        throw failureOf(this.call.method, error, "not-run");
      }
      return inContext(this.#context, () => send(call));
    });
  }

  fail(error: unknown): void {
    this.#end?.(() => Promise.reject(error));
  }
}
