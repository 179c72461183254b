import { RMIError, asFailure, isFailure, restate } from "../../../base/errors.js";
import { retain } from "../../../objects/pins.js";
import type { Snapshot } from "../../../values/snapshot.js";
import type { WriteContext } from "../../../values/writer.js";
import { PendingPins, referencesIn } from "../pending-pins.js";
import { followLocally, isRemote, nextStep, standIn } from "../pipeline.js";
import { Step } from "../step.js";
import { notAList, passesThrough } from "./plan.js";
import { isPlaceholder, sourceOf, type RecordedBody, type Source } from "./recorder.js";

/** The real steps that replace the placeholders, for one element. */
type Slots = readonly Step[];

/** Runs a map that its callee cannot replay. When the list has arrived, this side makes the calls for each element. */
export class LocalReplay {
  readonly #context: WriteContext;
  readonly #pins: PendingPins;
  /** The calls that were made, less those that are known not to have run. */
  #calls = 0;
  #failed = false;
  #hasAdopted = false;

  constructor(context: WriteContext) {
    this.#context = context;
    this.#pins = new PendingPins(context);
  }

  async run(list: Source, body: RecordedBody): Promise<unknown> {
    this.#pin(list);
    this.#pinCaptures(body);
    try {
      // The other half of the limit is left for the program's own calls.
      const result = await this.#map(list, body, [], this.#context.sendLimits.maxPendingCalls / 2);
      // Like any result, it has a reference of its own to each of its proxies.
      if (result && (list.step.origin || this.#hasAdopted))
        for (const part of result) referencesIn(part, this.#context).forEach(retain);
      return result;
    } catch (error) {
      this.#failed = true;
      // One call did not run, but others may have.
      if (!didNotRun(error) || this.#calls === 0) throw error;
      throw isFailure(error) ? asFailure(restate(error, "", "unknown")) : Object.assign(error, { outcome: "unknown" });
    } finally {
      this.#pins.release();
    }
  }

  #pin(source: Source): void {
    if (!isPlaceholder(source.step) && source.step.origin) this.#pins.addComing(source);
  }

  #pinCaptures({ steps, result }: RecordedBody): void {
    this.#pins.add(result.references);
    for (const step of steps) {
      const { from } = step;
      this.#pin("body" in step ? from : { step: from.step, path: from.path.slice(0, -1) });
      if ("body" in step) this.#pinCaptures(step.body);
      else this.#pins.add(step.args.references);
    }
  }

  /** `capacity` is how many calls it may have under way. */
  #map(from: Source, body: RecordedBody, outer: Slots, capacity: number): Promise<unknown[] | null | undefined> {
    return from.step.withResult(async (value) => {
      const list = followLocally(value, from.path);
      if (passesThrough(list)) return list;
      if (!Array.isArray(list) || isRemote(list)) throw asFailure(notAList());
      const elements = Array.from<unknown>(list);
      const steps = Math.max(1, body.steps.length);
      const lanes = Math.min(elements.length, Math.max(1, Math.floor(capacity / steps)));
      let next = 0;
      const lane = async (): Promise<void> => {
        while (next < elements.length && !this.#failed) {
          const index = next++;
          if (passesThrough(elements[index])) continue;
          const element = Step.settled(elements[index], from.step.options, from.step.origin);
          [elements[index]] = await this.#element(body, [...outer, element], capacity / lanes / steps);
        }
      };
      await Promise.all(Array.from({ length: lanes }, lane));
      return elements;
    }) as Promise<unknown[] | null | undefined>;
  }

  /** The result is wrapped in an array, because it may itself be a promise, which must not be awaited. */
  async #element({ steps, result }: RecordedBody, slots: Step[], capacity: number): Promise<[unknown]> {
    const first = slots.length;
    for (const recorded of steps) {
      const from = resolved(recorded.from, slots);
      if ("body" in recorded) slots.push(stepAfter(from.step, this.#map(from, recorded.body, [...slots], capacity)));
      else slots.push(this.#call(from, recorded.args, slots));
    }
    await Promise.all(slots.slice(first).map((step) => step.promise));
    return filled(result, slots);
  }

  #call({ step: earlier, path }: Source, args: Snapshot, slots: Slots): Step {
    let step: Step;
    if (earlier.origin) {
      const parts = args.references.map((reference) => {
        const source = sourceOf(reference) && resolved(sourceOf(reference)!, slots);
        return source ? standIn(source.step, source.path) : reference;
      });
      step = nextStep(earlier, path, args.sealed(parts) as unknown[], true);
      // The program never gets the intermediate objects, so it could not release them.
      this.#pins.adopt(step);
      this.#hasAdopted = true;
    } else {
      // A local object gets its arguments as they are, so pending results must be awaited first.
      const call = filled(args, slots).then(([given]) => nextStep(earlier, path, given as unknown[], true).promise);
      step = stepAfter(earlier, call);
    }
    this.#calls++;
    step.promise.catch((error: unknown) => didNotRun(error) && this.#calls--);
    return step;
  }
}

function didNotRun(error: unknown): error is RMIError {
  return error instanceof RMIError && error.outcome === "not-run";
}

function resolved(source: Source, slots: Slots): Source {
  return isPlaceholder(source.step) ? { step: slots[source.step.index], path: source.path } : source;
}

function stepAfter({ options, origin }: Step, result: Promise<unknown>): Step {
  const step = new Step(options, origin);
  step.follow(result);
  return step;
}

/** A copy of a recorded value, with each pending result in it replaced by its value. */
async function filled(snapshot: Snapshot, slots: Slots): Promise<[unknown]> {
  const sources = snapshot.references.map(sourceOf).map((source) => source && resolved(source, slots));
  await Promise.all(sources.flatMap((source) => (source && !source.step.result ? [source.step.promise] : [])));
  const parts = sources.map((source, index) =>
    source ? followLocally(source.step.result!.value, source.path) : snapshot.references[index],
  );
  return [snapshot.copy(parts)];
}
