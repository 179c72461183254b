// A call that must wait on this side behaves as if it had left when it was made: its arguments are captured, its
// proxies are held, and its time-out runs.
import { onAbort } from "../../base/abort.js";
import { RMITimeoutError, asFailure, handled, quote } from "../../base/errors.js";
import { after } from "../../base/timers.js";
import type { CallerPort } from "../../calls/caller-port.js";
import { nameOf } from "../../calls/interceptors.js";
import type { CallOptions, MethodKey } from "../../objects/references.js";
import { Snapshot, isBuiltByRead } from "../../values/snapshot.js";
import { Holds } from "./holds.js";

export class Postponed {
  readonly holds: Holds;
  readonly #port: CallerPort;
  readonly #method: MethodKey;
  readonly #options: CallOptions | undefined;
  readonly #args: unknown[];

  /** If a stub or an interceptor has yet to see the arguments, instances with a codec must stay what they are. */
  constructor(
    port: CallerPort,
    method: MethodKey,
    args: unknown[],
    options: CallOptions | undefined,
    isFinal: boolean,
  ) {
    this.holds = new Holds(port);
    this.#port = port;
    this.#method = method;
    this.#options = options;
    try {
      const snapshot = new Snapshot(args, port, "arguments", isFinal ? undefined : isBuiltByRead);
      this.#args = snapshot.sealed() as unknown[];
      this.holds.add(snapshot.references);
    } catch {
      // Sending reports that. A redirect can take what cannot travel.
      this.#args = args;
    }
  }

  /** `wait` calls its function when the call can go on, or else rejects. */
  until(
    wait: (goOn: (value: unknown) => void) => Promise<unknown>,
    send: (args: unknown[], options: CallOptions | undefined, value: unknown) => unknown,
  ): Promise<unknown> {
    const options = this.#options;
    const timeout = options?.oneWay ? Infinity : (options?.timeout ?? this.#port.owner.options.timeout ?? Infinity);
    const deadline = performance.now() + timeout;
    return handled(
      new Promise((resolve) => {
        let waiting = true;
        const end = (outcome: () => unknown): void => {
          if (!waiting) return;
          waiting = false;
          clearTimeout(timer);
          stopListening?.();
          resolve(new Promise((settle) => settle(outcome())));
          this.holds.release();
        };
        const fail = (error: unknown): void => end(() => Promise.reject(error));
        const timer = timeout < Infinity ? after(timeout, () => fail(this.#timedOut(timeout))) : undefined;
        const stopListening = options?.signal && onAbort(options.signal, fail);
        if (options?.signal?.aborted) return fail(options.signal.reason);

        wait((value) => {
          const left = Math.max(0, Math.ceil(deadline - performance.now()));
          end(() => send(this.#args, left < Infinity ? { ...options, timeout: left } : options, value));
        }).catch(fail);
      }),
    );
  }

  #timedOut(timeout: number): Error {
    const reason = `a pending result that it needs did not come within the timeout of ${timeout} ms`;
    return asFailure(new RMITimeoutError(`Call to ${quote(nameOf(this.#method))} failed: ${reason}`));
  }
}
