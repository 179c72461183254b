import { ignore } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import { pendingBehind } from "../../objects/pending-result.js";
import { Pins } from "../../objects/pins.js";
import { release } from "../../objects/proxy.js";
import { isByReference } from "../../objects/remote-object.js";
import { snapshotOf } from "../../values/snapshot.js";
import type { WriteContext } from "../../values/writer.js";
import { followToReference } from "./follow.js";

/** A part of a result that may not have arrived yet. */
interface Coming {
  readonly step: { withResult(use: (value: unknown) => unknown): Promise<unknown> };
  readonly path: readonly string[];
}

export function referencesIn(value: unknown, context: WriteContext): readonly object[] {
  return isObject(value) ? snapshotOf(value, context, "a result").references : [];
}

/** Also pins the proxies that pending results will bring. */
export class PendingPins extends Pins {
  readonly #context: WriteContext;

  constructor(context: WriteContext) {
    super();
    this.#context = context;
  }

  override add(values: readonly unknown[]): void {
    super.add(values);
    for (const pending of values.map(pendingBehind)) if (pending) this.addComing(pending as unknown as Coming);
  }

  /** This runs before the program is given the result. An error here is ignored, because the call fails for the same reason. */
  addComing({ step, path }: Coming): void {
    const isReference = (part: unknown): boolean => isObject(part) && isByReference(part);
    const pin = (result: unknown): void =>
      this.add(referencesIn(followToReference(result, path, isReference)[0], this.#context));
    step.withResult((result) => this.proxies && pin(result)).catch(ignore);
  }

  /** Takes over the references with which a result arrives. */
  adopt(step: Coming["step"]): void {
    const take = (result: unknown): void => {
      const references = referencesIn(result, this.#context);
      super.add(references);
      references.forEach(release);
    };
    step.withResult(take).catch(ignore);
  }
}
