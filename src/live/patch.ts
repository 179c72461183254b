// Applies steps from a peer. They are untrusted, and the old value is never changed.
import { containerKind } from "../addons.js";
import { expectOfPeer } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { assemble, isKeyed, partsOf } from "./parts.js";
import { EDIT, REPLACE, SEEK, type Steps } from "./protocol.js";

/** What applying steps has copied. A value can have grown by no more than this and the steps themselves. */
export interface Copied {
  items: number;
  bytes: number;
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

/** Returns the changed container. It gives up once `copied.items` passes `maxCopied`. */
export function patch(container: unknown, steps: Steps, copied: Copied, maxCopied: number): object {
  const kind = isObject(container) && containerKind(container);
  expectOfChange(kind && Array.isArray(steps));
  const before = partsOf(container, kind);
  expectOfChange((copied.items += before.length) <= maxCopied);
  const used = new Uint8Array(before.length);
  const after: unknown[] = [];
  let cursor = 0;
  const take = (): unknown => {
    // This also refuses a cursor that is no index of the list.
    expectOfChange(used[cursor] === 0);
    used[cursor] = 1;
    return before[cursor++];
  };

  for (let index = 0; index < steps.length;) {
    const step = steps[index++];
    if (typeof step === "number") {
      expectOfChange(Number.isInteger(step) && step > 0);
      for (let left = step; left > 0; left--) after.push(take());
    } else if (typeof step === "string") {
      const text = take();
      expectOfChange(typeof text === "string");
      copied.bytes += text.length;
      after.push(text + step);
    } else if (Array.isArray(step)) {
      expectOfChange((copied.items += step.length) <= maxCopied);
      for (const value of freeze(step)) after.push(value);
    } else {
      expectOfChange(index < steps.length);
      const operand = steps[index++];
      if (step === EDIT) after.push(patch(take(), operand as Steps, copied, maxCopied));
      else if (step === REPLACE) {
        take();
        after.push(freeze(operand));
      } else {
        expectOfChange(
          step === SEEK && (operand === before.length || (Number.isInteger(operand) && (operand as number) in before)),
        );
        cursor = operand as number;
      }
    }
  }
  while (cursor < before.length) after.push(take());

  if (isKeyed(kind)) expectOfChange(after.length % 2 === 0);
  const isPlain = kind === Object.prototype;
  if (isObject(kind)) {
    // A field must not hide a member of a value class.
    expectOfChange(after.every((key, index) => index % 2 || (typeof key === "string" && (isPlain || !(key in kind)))));
  }
  const result = assemble(after, kind);
  return isPlain || kind === "Array" ? Object.freeze(result) : result;
}
