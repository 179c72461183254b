// Applies steps from a peer. They are untrusted, and the old value is never changed.
import { containerKind } from "../addons.js";
import { expectOfPeer } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { assemble, isKeyed, partsOf } from "./parts.js";
import { EDIT, REPLACE, SEEK, type Steps } from "./protocol.js";

/** The work of applying steps, and a limit on how much the value has grown by them. */
export interface Growth {
  items: number;
  bytes: number;
  /** Whether the steps have values whose size is not counted here: objects and BigInts. */
  hasObjects?: boolean;
}

export function expectOfChange(condition: unknown): asserts condition {
  expectOfPeer(condition, "change of a live value");
}

/** Freezes the plain objects and arrays in a value. Changing one would spoil every later snapshot unnoticed. */
export function freeze<T>(value: T): T {
  const objects = new Set<unknown>([value]);
  for (const object of objects) {
    const kind = isObject(object) && !Object.isFrozen(object) && containerKind(object);
    if (!kind) continue;
    for (const part of partsOf(object, kind)) if (isObject(part)) objects.add(part);
    if (kind === "Array" || kind === Object.prototype) Object.freeze(object);
  }
  return value;
}

function isIndex(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0;
}

/** Counts the most that a new part can take when it is encoded. */
function counted(value: unknown, growth: Growth): unknown {
  if (typeof value === "bigint" || isObject(value)) growth.hasObjects = true;
  growth.items += 4;
  growth.bytes += typeof value === "string" ? 9 + 3 * value.length : 9;
  return value;
}

/**
 * Returns the container as changed by the steps from `start` on. Values in the steps are not frozen. It gives up once
 * `growth.items` passes `maxItems`.
 */
export function patch(container: unknown, steps: Steps, start: number, growth: Growth, maxItems: number): object {
  // Only arrays without holes are ever frozen.
  const isList = Array.isArray(container) && Object.isFrozen(container);
  const kind = isList ? "Array" : isObject(container) && containerKind(container);
  expectOfChange(kind && Array.isArray(steps));
  const before = isList ? (container as unknown[]) : partsOf(container as object, kind);
  const { length } = before;
  expectOfChange((growth.items += length) <= maxItems);
  const after: unknown[] = [];
  let cursor = 0;
  /** No part can be used twice until the cursor is moved. */
  let used: Uint8Array | undefined;
  const take = (): unknown => {
    expectOfChange(cursor < length && !used?.[cursor]);
    if (used) used[cursor] = 1;
    return before[cursor++];
  };

  for (let index = start; index < steps.length;) {
    const step = steps[index++];
    if (typeof step === "number") {
      expectOfChange(Number.isInteger(step) && step > 0);
      for (let left = step; left > 0; left--) after.push(take());
    } else if (typeof step === "string") {
      const text = take();
      expectOfChange(typeof text === "string");
      after.push(counted(text + step, growth));
    } else if (Array.isArray(step)) {
      expectOfChange(growth.items <= maxItems);
      for (const value of step) after.push(counted(value, growth));
    } else {
      expectOfChange(index < steps.length);
      const operand = steps[index++];
      if (step === EDIT) after.push(patch(take(), operand as Steps, 0, growth, maxItems));
      else if (step === REPLACE) {
        take();
        after.push(counted(operand, growth));
      } else {
        expectOfChange(step === SEEK && isIndex(operand) && operand <= length);
        used ??= new Uint8Array(length).fill(1, 0, cursor);
        cursor = operand;
      }
    }
  }
  while (cursor < length) after.push(take());

  const isPlain = kind === Object.prototype;
  if (isKeyed(kind)) expectOfChange(after.length % 2 === 0);
  for (let index = 0; typeof kind === "object" && index < after.length; index += 2) {
    const key = after[index];
    // A field must not hide a member of a value class.
    expectOfChange(typeof key === "string" && (isPlain || !(key in kind)));
  }
  const result = assemble(after, kind);
  return isPlain || kind === "Array" ? Object.freeze(result) : result;
}
