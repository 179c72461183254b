// Every container is treated as a flat list of parts: the elements of an array or a Set, or the keys and values of an
// object or a Map in turn. One algorithm then compares them all, and keeps the order of keys.
import { fillCollection, type ContainerKind } from "../addons.js";

/** Whether its parts are keys and values in turn. */
export function isKeyed(kind: ContainerKind): boolean {
  return kind !== "Array" && kind !== "Set";
}

/** Returns a new list. */
export function partsOf(container: object, kind: ContainerKind): unknown[] {
  if (!isKeyed(kind)) return [...(container as unknown[])];
  const parts: unknown[] = [];
  if (kind === "Map") for (const [key, value] of container as Map<unknown, unknown>) parts.push(key, value);
  else for (const key of Object.keys(container)) parts.push(key, (container as Record<string, unknown>)[key]);
  return parts;
}

/** The reverse of `partsOf`. It may take the list over. */
export function assemble(parts: unknown[], kind: ContainerKind): object {
  if (kind === "Array") return parts;
  if (typeof kind === "string") {
    const entries = kind === "Map" ? parts : parts.flatMap((part) => [part, part]);
    return fillCollection(kind === "Map" ? new Map() : new Set(), entries, { items: 0 });
  }
  const record = (kind === Object.prototype ? {} : Object.create(kind)) as Record<string, unknown>;
  for (let index = 0; index < parts.length; index += 2) {
    const key = parts[index] as string;
    const value = parts[index + 1];
    // Assigning to an inherited name could run a setter, such as that of `__proto__`.
    if (key in kind)
      Object.defineProperty(record, key, { value, enumerable: true, writable: true, configurable: true });
    else record[key] = value;
  }
  return record;
}
