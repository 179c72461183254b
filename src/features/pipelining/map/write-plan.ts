import { encode } from "#codec";
import { copyBytes } from "../../../base/platform.js";
import { handleOf, type CallOptions } from "../../../objects/references.js";
import { isBuiltByRead, type Snapshot } from "../../../values/snapshot.js";
import { splitAtReference, standIn } from "../pipeline.js";
import type { Step } from "../step.js";
import type { WireBody, WirePart, WireStep, WireTemplate } from "./plan.js";
import { isPlaceholder, sourceOf, type RecordedBody, type RecordedStep, type Source } from "./recorder.js";

const sharedOptions: readonly (keyof CallOptions)[] = ["timeout", "signal", "metadata", "oneWay", "idempotent"];

/** Encodes a recording for the callee that has its list, and finds out whether that callee can replay it. */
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

  /** Whether the callee would do exactly what this side would. */
  get canBeSent(): boolean {
    return this.#fits && this.#needed.every(({ id, scope }) => id && scope === this.#list.scope);
  }

  body({ steps, result }: RecordedBody): WireBody {
    // A callee constructs value classes only for the arguments of its methods, never for a map's result.
    this.#fits &&= !result.classes;
    return [steps.map((step) => this.#step(step)), this.#template(result)];
  }

  #step(step: RecordedStep): WireStep {
    if ("body" in step) return [this.#part(step.from), this.body(step.body)];
    const { step: earlier, path } = step.from;
    const target = { step: earlier, path: path.slice(0, -1) };
    if (!isPlaceholder(earlier)) {
      this.#fits &&= sharedOptions.every((name) => earlier.options?.[name] === this.#list.options?.[name]);
    }
    return [earlier.result ? this.#proxy(target) : this.#part(target), path.at(-1) ?? null, this.#template(step.args)];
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
    const [target, namespaces] = splitAtReference(step.result!.value, path);
    const handle = handleOf(target);
    this.#fits &&= handle !== undefined && handle.scope === this.#list.scope;
    return [...this.#capture(handle?.proxy), ...namespaces] as WirePart;
  }

  #capture(value: unknown): WirePart {
    if (!this.captures.includes(value)) this.captures.push(value);
    return [~this.captures.indexOf(value)];
  }
}
