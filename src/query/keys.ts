// TanStack Query compares keys as JSON, in which all Maps and proxies look the same and a BigInt throws. So each
// argument is turned into JSON that no other argument shares. Text that starts with "$" is a tag, unless it is doubled.
import { isObject, isPlain, tagOf } from "../base/kinds.js";
import { randomId } from "../base/platform.js";
import { preEncode } from "../common.js";

/** The ids are random, because a cache may be stored and loaded again in a page that has other objects. */
const ids = new WeakMap<object, string>();

/** `remote` and streams mark an object with a symbol. Such an object is sent by reference. */
function isData(value: object): boolean {
  return Array.isArray(value) || (isPlain(value) && Object.getOwnPropertySymbols(value).length === 0);
}

/** The name `__proto__` is escaped too, because TanStack copies objects by assignment. */
function escape(text: string): string {
  return text[0] === "$" || text === "__proto__" ? `$$${text}` : text;
}

function mapFields(object: object, map: (value: unknown) => unknown): object {
  return Object.fromEntries(Object.entries(object).map(([name, value]) => [escape(name), map(value)]));
}

/** `outer` has the objects that contain the value. */
export function toKey(value: unknown, outer: unknown[] = []): unknown {
  if (typeof value === "string") return escape(value);
  if (value === null || typeof value === "boolean" || (Number.isFinite(value) && !Object.is(value, -0))) return value;
  if (!isObject(value)) return `$${typeof value} ${String(value as bigint)}`;
  if (outer.includes(value)) return `$cycle ${outer.indexOf(value)}`;

  const inner = (part: unknown): unknown => toKey(part, [...outer, value]);
  const tag = tagOf(value);
  if (isData(value)) return Array.isArray(value) ? Array.from(value, inner) : mapFields(value, inner);
  if (tag === "Map" || tag === "Set") return [`$${tag}`, ...Array.from(value as Set<unknown>, inner)];
  if (!ids.has(value)) {
    try {
      // These are the bytes that the server would get, so they include the private state of a value class.
      return `$${tag} ${preEncode(value).bytes.join()}`;
    } catch {
      ids.set(value, `$reference ${randomId()}`);
    }
  }
  return ids.get(value);
}

/** Copies plain objects, arrays, Maps, Sets and Dates. Otherwise a later change in place would be fetched under the earlier key. */
export function snapshot<T>(value: T, copies = new Map<unknown, unknown>()): T {
  if (value instanceof Date && value.constructor === Date) return new Date(value) as T;
  const type = isObject(value) && value.constructor;
  if ((type === Map || type === Set) && !copies.has(value)) {
    const copy = new (type as SetConstructor)() as Set<unknown> & Map<unknown, unknown>;
    copies.set(value, copy);
    for (const entry of value as Iterable<[unknown, unknown]>) {
      if (type === Map) copy.set(...snapshot(entry, copies));
      else copy.add(snapshot(entry, copies));
    }
  }
  if (!isObject(value) || !isData(value)) return (copies.get(value) ?? value) as T;
  if (!copies.has(value)) {
    const copy = (Array.isArray(value) ? [...value] : { ...value }) as Record<string, unknown>;
    copies.set(value, copy);
    for (const name of Object.keys(copy)) copy[name] = snapshot(copy[name], copies);
  }
  return copies.get(value) as T;
}
