import { encode } from "#codec";
import { copyBytes } from "../../../base/platform.js";
import { handleOf, type CallOptions } from "../../../objects/references.js";
import { isBuiltByRead, type Snapshot } from "../../../values/snapshot.js";
import { followLocally, standIn } from "../pipeline.js";
import type { Step } from "../step.js";
import type { WireBody, WirePart, WireStep, WireTemplate } from "./plan.js";
import { isPlaceholder, sourceOf, type RecordedBody, type RecordedStep, type Source } from "./recorder.js";

const sharedOptions: readonly (keyof CallOptions)[] = ["timeout", "signal", "metadata", "oneWay", "idempotent"];

/** Writes a recording down for the callee of its list, and finds out whether that one can replay it. */
export class PlanWriter {
  /** What the function has used from outside: references, and pending results. */
  readonly captures: unknown[] = [];
  readonly #list: Step;
  /** The results that the callee must still have. */
  readonly #needed: Step[];
  #fits = true;

  constructor(list: Step) {
    this.#list = list;
    this.#needed = [list];
  }

  /** Whether the callee would do just what this side would. */
  get travels(): boolean {
    return this.#fits && this.#needed.every(({ id, scope }) => id && scope === this.#list.scope);
  }

  body({ steps, result }: RecordedBody): WireBody {
    // A callee builds no class for a value that no method of its own gets.
    this.#fits &&= !result.classes;
    return [steps.map((step) => this.#step(step)), this.#template(result)];
  }

  #step(step: RecordedStep): WireStep {
    if ("body" in step) return [this.#part(step.from), this.body(step.body)];
    const { step: earlier, path } = step.from;
    const holder = { step: earlier, path: path.slice(0, -1) };
    if (!isPlaceholder(earlier)) {
      this.#fits &&= sharedOptions.every((name) => earlier.options?.[name] === this.#list.options?.[name]);
    }
    return [earlier.result ? this.#proxy(holder) : this.#part(holder), path.at(-1) ?? null, this.#template(step.args)];
  }

  #template({ tokens, references }: Snapshot): WireTemplate {
    const parts = references.map((reference): WirePart => {
      const source = sourceOf(reference);
      this.#fits &&= source !== undefined || !isBuiltByRead(reference);
      return source ? this.#part(source) : this.#capture(reference);
    });
    return [copyBytes(encode([tokens])), ...parts];
  }

  #part({ step, path }: Source): WirePart {
    if (isPlaceholder(step)) return [step.index, ...path];
    this.#needed.push(step);
    return this.#capture(standIn(step, path));
  }

  #proxy({ step, path }: Source): WirePart {
    const handle = handleOf(followLocally(step.result!.value, path));
    this.#fits &&= handle !== undefined && handle.scope === this.#list.scope;
    return this.#capture(handle?.proxy);
  }

  #capture(value: unknown): WirePart {
    if (!this.captures.includes(value)) this.captures.push(value);
    return [~this.captures.indexOf(value)];
  }
}
