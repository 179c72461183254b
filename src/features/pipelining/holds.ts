import { ignore } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import { pendingBehind } from "../../calls/pending.js";
import { release } from "../../objects/proxy.js";
import { handleOf } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import { Snapshot } from "../../values/snapshot.js";
import type { WriteContext } from "../../values/writer.js";
import { follow } from "./follow.js";

/** A part of a result that may be still to come. */
interface Coming {
  readonly step: { withResult(use: (value: unknown) => unknown): Promise<unknown> };
  readonly path: readonly string[];
}

/** Keeps the proxies of calls that were made and have not left yet, so that a later `release` cannot break those. */
export class Holds {
  readonly #context: WriteContext;
  #proxies: object[] | undefined = [];

  constructor(context: WriteContext) {
    this.#context = context;
  }

  add(references: readonly object[]): void {
    for (const reference of references) {
      const pending = pendingBehind(reference);
      const handle = handleOf(reference);
      if (pending) this.addComing(pending as unknown as Coming);
      else if (handle?.holds && this.#proxies?.push(reference)) handle.holds++;
    }
  }

  /** This runs before the program is given the result. What fails here fails the call too. */
  addComing({ step, path }: Coming): void {
    const isOpaque = (part: unknown): boolean => isObject(part) && isByReference(part);
    step.withResult((result) => this.#proxies && this.addValue(follow(result, path, isOpaque))).catch(ignore);
  }

  addValue(value: unknown): void {
    this.add(this.#referencesIn(value));
  }

  /** Takes over the holds with which a result arrives. */
  adopt(step: Coming["step"]): void {
    const take = (result: unknown): void => {
      for (const reference of this.#referencesIn(result)) if (!this.#proxies?.push(reference)) release(reference);
    };
    step.withResult(take).catch(ignore);
  }

  release(): void {
    this.#proxies?.forEach(release);
    this.#proxies = undefined;
  }

  #referencesIn(value: unknown): readonly object[] {
    return isObject(value) ? new Snapshot(value, this.#context, "a result").references : [];
  }
}
