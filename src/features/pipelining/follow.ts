import { RMICallForbiddenError, quote } from "../../base/errors.js";

/** Follows own properties of by-value data, and nothing else. */
export function follow(start: unknown, path: readonly unknown[], isOpaque: (value: unknown) => boolean): unknown {
  let value = start;
  for (const key of path) {
    if (typeof key !== "string") throw new RMICallForbiddenError("a path has only names");
    if (value === undefined || value === null || isOpaque(value)) {
      const holder = value === undefined || value === null ? value : "anything but plain data";
      throw new RMICallForbiddenError(`a pipeline cannot read ${quote(key)} of ${holder}`);
    }
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}
