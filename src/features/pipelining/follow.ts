import { RMICallForbiddenError, quote } from "../../base/errors.js";

/** Follows own properties of by-value data, and nothing else. */
export function follow(start: unknown, path: readonly unknown[], isOpaque: (value: unknown) => boolean): unknown {
  let value = start;
  for (const key of path) {
    if (typeof key !== "string") throw new RMICallForbiddenError("a path has only names");
    if (value === undefined || value === null || isOpaque(value)) {
      const owner = value === undefined || value === null ? value : "anything but plain data";
      throw new RMICallForbiddenError(`a pipeline cannot read ${quote(key)} of ${owner}`);
    }
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}

/**
 * Follows a path up to the first reference, and returns that with the keys that are left. Those can only name a
 * namespace or a method of the reference.
 */
export function followToReference<Key>(
  start: unknown,
  path: readonly Key[],
  isReference: (value: unknown) => boolean,
  isOpaque: (value: unknown) => boolean = isReference,
): [target: unknown, keys: Key[]] {
  let target = start;
  let depth = 0;
  while (depth < path.length && !isReference(target)) target = follow(target, [path[depth++]], isOpaque);
  return [target, path.slice(depth)];
}
