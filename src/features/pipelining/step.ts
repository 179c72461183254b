import { handled } from "../../base/errors.js";
import { appended } from "../../base/lists.js";
import { portOf } from "../../calls/caller-port.js";
import { PendingResult } from "../../calls/pending.js";
import type { Pipe } from "../../calls/seams.js";
import type { Call, CallOptions, Handle, Scope } from "../../objects/references.js";
import { Postponed } from "./postponed.js";

export type CallLocally = (args: unknown[], options: CallOptions) => Promise<unknown>;

/** One call of a pipeline, as its caller sees it. */
export class Step implements Pipe {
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

  /** Follows what `call` gives or throws. */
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

  /** Runs a dependent call as soon as the result is here, and gives its own. */
  withResult(call: (value: unknown) => unknown): Promise<unknown> {
    return handled(
      new Promise((resolve, reject) => {
        if (this.result) return resolve(call(this.result.value));
        this.promise.catch(reject);
        this.#waiting = appended(this.#waiting, (value) => resolve(new Promise((made) => made(call(value)))));
      }),
    );
  }

  divert(args: unknown[], { timeout }: CallOptions): Promise<unknown> | undefined {
    const { earlier, options } = this;
    return earlier && !earlier.step.id ? earlier.callLocally(args, { ...options, timeout }) : undefined;
  }

  kept(id: number, scope: Scope): void {
    this.id = id;
    this.scope = scope;
    this.wantsResultKept = false;
  }

  forgotten(): void {
    this.id = undefined;
  }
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

  postpone(send: Call, ...[handle, self, method, args, options]: Parameters<Call>): Promise<unknown> {
    const call = new Postponed(portOf(handle), method, args, options, true);
    const { earlier, path } = (options?.pipe ?? {}) as Partial<Step>;
    if (earlier) call.holds.addComing({ step: earlier.step, path: path! });
    else call.holds.add([self]);
    return call.until(
      (goOn) => this.step.promise.then(goOn),
      (captured, rest) => send(handle, self, method, captured, rest),
    );
  }
}
