// Where the proxies and streams are in the result of a keep function, so that the next result can be matched with it.
import { isA, isObject, liveKindOf } from "../../base/kinds.js";
import { handleOf } from "../../objects/references.js";

/**
 * The position of an object in a result, as the containers that hold it and its key in each. The first is on the
 * shortest path from the result, and the result itself has none. A place refers to no object of the result.
 */
export type Place = readonly { readonly container: Place; readonly key: unknown }[];

/** A proxy or a stream in a result. */
export interface Reference {
  readonly value: object;
  readonly place: Place;
  /** Puts another value in its place. Returns false if the container does not allow that. */
  readonly replace: (value: object) => boolean;
}

export function isStream(value: unknown): value is object {
  const kind = isObject(value) && !handleOf(value) && liveKindOf(value);
  return kind === "iterable" || kind === "readable";
}

/** The parts are listed by key if the keys can be the same in another result, and else by position. No getter runs. */
function partsOf(value: object): Map<unknown, unknown> {
  const map = isA(value, "Map") && (value as Map<unknown, unknown>);
  if (map) return [...map.keys()].some(isObject) ? new Map([...map].flat().entries()) : map;
  if (isA(value, "Set")) return new Map([...(value as Set<unknown>)].entries());
  if (ArrayBuffer.isView(value) || typeof value === "function") return new Map();
  return new Map(Object.keys(value).map((key) => [key, Object.getOwnPropertyDescriptor(value, key)!.value]));
}

function replacePart(container: object, key: unknown, value: object): boolean {
  const map = isA(container, "Map") && (container as Map<unknown, unknown>);
  if (map) return map.has(key) && Boolean(map.set(key, value));
  return !isA(container, "Set") && Reflect.set(container, key as string, value);
}

/** The proxies and streams inside a result, each once. */
export function referencesIn(result: unknown): Reference[] {
  interface Visit {
    place: Place[number][];
    /** The containers of `place`. */
    containers: object[];
  }
  const visits = new Map<object, Visit>(isObject(result) ? [[result, { place: [], containers: [] }]] : []);
  const references: Reference[] = [];
  for (const [value, { place, containers }] of visits) {
    if (handleOf(value) || isStream(value)) {
      const replace = (other: object): boolean =>
        containers.map((container, index) => replacePart(container, place[index].key, other)).every(Boolean);
      references.push({ value, place, replace });
      continue;
    }
    for (const [key, part] of partsOf(value)) {
      if (!isObject(part) || part === result) continue;
      const visit = visits.get(part) ?? { place: [], containers: [] };
      visits.set(part, visit);
      visit.place.push({ container: place, key });
      visit.containers.push(value);
    }
  }
  return references;
}

/** Finds what a result has at the places of an earlier one. */
export class PlaceLookup {
  readonly #result: unknown;
  readonly #parts = new Map<object, Map<unknown, unknown>>();
  readonly #first = new Map<Place, unknown>();
  readonly #containers = new Map<Place, unknown[]>();

  constructor(result: unknown) {
    this.#result = result;
  }

  /** The value at the end of the shortest path to that place, if there is one. */
  first(place: Place): unknown {
    if (place.length === 0) return this.#result;
    if (!this.#first.has(place)) this.#first.set(place, this.#partOf(this.first(place[0].container), place[0].key));
    return this.#first.get(place);
  }

  /** The different values on the paths to that place, starting with `first`. There is one if they all agree. */
  all(place: Place): unknown[] {
    const values = place.flatMap(({ container, key }) => this.#allPartsAt(container, key));
    return [...new Set([this.first(place), ...values])];
  }

  #allPartsAt(container: Place, key: unknown): unknown[] {
    if (!this.#containers.has(container)) {
      // Only the shortest path is followed further up, because the other paths may be cycles.
      const [shortest, ...others] = container;
      const values = shortest ? this.#allPartsAt(shortest.container, shortest.key) : [this.#result];
      const aliases = others.map((other) => this.#partOf(this.first(other.container), other.key)).filter(isObject);
      this.#containers.set(container, [...new Set([...values, ...aliases])]);
    }
    return this.#containers.get(container)!.map((value) => this.#partOf(value, key));
  }

  #partOf(value: unknown, key: unknown): unknown {
    if (!isObject(value)) return undefined;
    if (!this.#parts.has(value)) this.#parts.set(value, partsOf(value));
    return this.#parts.get(value)!.get(key);
  }
}
