import { RMIConfigurationError, RMITransferError, handled, ignore } from "../../../base/errors.js";
import { liveKindOf } from "../../../base/kinds.js";
import { isSingleUse } from "../../../calls/deferred-call.js";
import { pendingBehind } from "../../../objects/pending-result.js";
import { isByReference } from "../../../objects/remote-object.js";
import { snapshotOf, type Snapshot } from "../../../values/snapshot.js";
import type { WriteContext } from "../../../values/writer.js";
import { recording, standIn, type Recording } from "../pipeline.js";
import { Step, type StepResult } from "../step.js";

/** A part of the result of a placeholder or of a real call. */
export type Source = Pick<StepResult, "step" | "path">;

export type RecordedStep = { readonly slot: Placeholder; readonly from: Source } & (
  { readonly args: Snapshot } | { readonly body: RecordedBody }
);

export interface RecordedBody {
  readonly element: Placeholder;
  readonly steps: RecordedStep[];
  readonly result: Snapshot;
}

export function sourceOf(value: unknown): StepResult | undefined {
  return pendingBehind(value) as StepResult | undefined;
}

function misused(): RMIConfigurationError {
  return new RMIConfigurationError(
    "A placeholder of mapRemote has no value here. Inside the function, pass it to pipelined calls or return it",
  );
}

/** Stands for an element, or for the result of a step for that element. */
export class Placeholder extends Step {
  /** It is true until the map's function returns. */
  isOpen = true;

  constructor(readonly index: number) {
    super(undefined, undefined);
    this.promise = handled(Promise.reject(misused()));
  }

  override toText(): string {
    throw misused();
  }

  override listed(): void {
    throw misused();
  }
}

export function isPlaceholder(step: Step): step is Placeholder {
  return "isOpen" in step;
}

/** Runs a map's function once, and records what it does. */
export class Recorder implements Recording {
  readonly #context: WriteContext;
  readonly #steps: RecordedStep[] = [];
  readonly #element: Placeholder;

  /** `firstSlot` is the number of slots of the enclosing functions. */
  constructor(context: WriteContext, firstSlot = 0) {
    this.#context = context;
    this.#element = new Placeholder(firstSlot);
  }

  record(fn: (element: never) => unknown): RecordedBody {
    const outer = recording.current;
    recording.current = this;
    try {
      const result = this.#capture(fn(standIn(this.#element, []) as never), "the result of a map's function");
      const live = result.references.filter((reference) => !isByReference(reference) && liveKindOf(reference));
      if (live.length === 0) return { element: this.#element, steps: this.#steps, result };
      for (const value of live) (value as Partial<Promise<unknown>>).catch?.(ignore);
      throw new RMIConfigurationError(
        "The function of mapRemote returned a promise, a stream or a signal. It cannot be async, and must call through pipeline()",
      );
    } finally {
      recording.current = outer;
      this.#element.isOpen = false;
      for (const { slot } of this.#steps) slot.isOpen = false;
    }
  }

  call(from: Source, given: unknown[]): Step {
    const args = this.#capture(given, "arguments");
    if (args.references.some(isSingleUse)) throw new RMITransferError("The calls of a map cannot share a stream");
    const slot = this.#nextSlot(from);
    this.#steps.push({ slot, from, args });
    return slot;
  }

  map(from: Source, fn: (element: never) => unknown): Step {
    const slot = this.#nextSlot(from);
    this.#steps.push({ slot, from, body: new Recorder(this.#context, slot.index).record(fn) });
    return slot;
  }

  #nextSlot(from: Source): Placeholder {
    expectOpen(from);
    return new Placeholder(this.#element.index + 1 + this.#steps.length);
  }

  #capture(value: unknown, name: string): Snapshot {
    const snapshot = snapshotOf(value, this.#context, name);
    for (const reference of snapshot.references) expectOpen(sourceOf(reference));
    return snapshot;
  }
}

function expectOpen(source: Source | undefined): void {
  if (source && isPlaceholder(source.step) && !source.step.isOpen) throw misused();
}
