// Where the proxies and streams of a recipe's result stand, so that the next result can be matched with it.
import { isA, isObject, liveKindOf } from "../../base/kinds.js";
import { handleOf } from "../../objects/references.js";

/** The keys from the result to a value. */
export type Path = readonly unknown[];

export function isStream(value: unknown): value is object {
  const kind = isObject(value) && !handleOf(value) && liveKindOf(value);
  return kind === "iterable" || kind === "readable";
}

/** By key where that can be the same in another result, and else by position. No getter is run. */
function partsOf(value: object): Map<unknown, unknown> {
  const map = isA(value, "Map") && (value as Map<unknown, unknown>);
  if (map) return [...map.keys()].some(isObject) ? new Map([...map].flat().entries()) : map;
  if (isA(value, "Set")) return new Map([...(value as Set<unknown>)].entries());
  if (ArrayBuffer.isView(value) || typeof value === "function") return new Map();
  return new Map(Object.keys(value).map((key) => [key, Object.getOwnPropertyDescriptor(value, key)!.value]));
}

/** Puts another value in the place of a part. Returns false if the container does not allow that. */
function replacePart(container: object, key: unknown, value: object): boolean {
  const map = isA(container, "Map") && (container as Map<unknown, unknown>);
  if (map) return map.has(key) && Boolean(map.set(key, value));
  return !isA(container, "Set") && Reflect.set(container, key as string, value);
}

export interface Place {
  readonly value: object;
  readonly path: Path;
  readonly replace: (value: object) => boolean;
}

/** The proxies and streams inside a result, each once. */
export function placesIn(result: unknown): Place[] {
  interface Visit {
    container?: object;
    key?: unknown;
  }
  const visits = new Map<object, Visit>(isObject(result) ? [[result, {}]] : []);
  const places: Place[] = [];
  for (const [value, { container, key }] of visits) {
    if (handleOf(value) || isStream(value)) {
      const path = [];
      for (let step: Visit = { container, key }; step.container; step = visits.get(step.container)!)
        path.push(step.key);
      places.push({ value, path: path.reverse(), replace: (other) => replacePart(container!, key, other) });
    } else {
      for (const [name, part] of partsOf(value)) {
        if (isObject(part) && !visits.has(part)) visits.set(part, { container: value, key: name });
      }
    }
  }
  return places;
}

/** Gives a function that finds what stands at a path of the result, if anything does. */
export function finderIn(result: unknown): (path: Path) => unknown {
  const known = new Map<object, Map<unknown, unknown>>();
  const partOf = (value: unknown, key: unknown): unknown => {
    if (!isObject(value)) return undefined;
    if (!known.has(value)) known.set(value, partsOf(value));
    return known.get(value)!.get(key);
  };
  return (path) => path.reduce(partOf, result);
}
