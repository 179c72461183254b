import { decode } from "#codec";
import { expectOfPeer } from "../../../base/errors.js";
import { isBytes } from "../../../base/kinds.js";
import { weighValues, type Budget, type Token } from "../../../values/tokens.js";

export interface Part {
  readonly slot: number;
  readonly path: readonly string[];
}

export interface Template {
  readonly tokens: Token[];
  readonly weight: number;
  readonly parts: readonly Part[];
}

export type Step =
  | { readonly from: Part; readonly method: string | null; readonly args: Template }
  | { readonly from: Part; readonly body: Body };

export interface Body {
  readonly steps: readonly Step[];
  readonly result: Template;
  /** What each element counts against maxItems, before any value is read or any inner map is run. */
  readonly cost: number;
}

/** A step costs as many items as a CALL without arguments. */
const STEP_COST = 8;

/** Checks a peer's plan. A step can name only earlier slots, so a replay cannot wait for itself. */
export class PlanReader {
  /** The memory of the decoded templates. */
  weight = 0;
  readonly #captures: number;
  readonly #budget: Budget;
  /** Each part may occur only once. With shared parts, a small plan could expand to a huge or endless one. */
  readonly #seen = new Set<unknown>();

  constructor(captures: number, budget: Budget) {
    this.#captures = captures;
    this.#budget = budget;
  }

  /** `outer` is the number of slots of the enclosing functions. */
  body(wire: unknown, outer: number): Body {
    const [wireSteps, wireResult] = this.#list(wire);
    const steps = Array.from(this.#list(wireSteps), (step, index) => this.#step(step, outer + 1 + index));
    const result = this.#template(wireResult, outer + 1 + steps.length);
    let cost = 1 + outer + costOf(result);
    for (const step of steps) cost += STEP_COST + step.from.path.length + ("args" in step ? costOf(step.args) : 0);
    return { steps, result, cost };
  }

  #step(wire: unknown, slots: number): Step {
    const [part, second, args] = this.#list(wire);
    const from = this.#part(part, slots);
    if (typeof second !== "string" && second !== null) return { from, body: this.body(second, slots) };
    return { from, method: second, args: this.#template(args, slots) };
  }

  #template(wire: unknown, slots: number): Template {
    const [bytes, ...parts] = this.#list(wire);
    expectOfPeer(isBytes(bytes) && this.#isNew(bytes), "map");
    const [tokens] = decode(bytes, this.#budget);
    expectOfPeer(Array.isArray(tokens), "map");
    const weight = weighValues(tokens, 0);
    this.weight += weight;
    return { tokens, weight, parts: parts.map((part) => this.#part(part, slots)) };
  }

  #part(wire: unknown, slots: number): Part {
    const [slot, ...path] = this.#list(wire);
    expectOfPeer(typeof slot === "number" && Number.isInteger(slot) && slot >= -this.#captures && slot < slots, "map");
    expectOfPeer(
      path.every((key) => typeof key === "string"),
      "map",
    );
    return { slot, path };
  }

  #list(wire: unknown): unknown[] {
    expectOfPeer(Array.isArray(wire) && this.#isNew(wire), "map");
    return wire;
  }

  #isNew(wire: object): boolean {
    return this.#seen.size < this.#seen.add(wire).size;
  }
}

function costOf({ tokens, parts }: Template): number {
  return parts.reduce((cost, { path }) => cost + 1 + path.length, tokens.length);
}
