// A bounded copy of a value, for showing it. It holds no proxy and no secret, and making it runs no getter.
import { messageOf } from "../../base/errors.js";
import { isError, isObject, liveKindOf, tagOf } from "../../base/kinds.js";
import { isByReference } from "../../objects/remote-object.js";

/** Fields and Map entries with such names are hidden wherever values are shown. */
export const SECRET_KEY = /pass(word|phrase)|secret|token|credential|authorization|cookie|api.?key/i;

/** Stands for a part that is not copied. Unlike a string, it is printed without quotes. */
class Label extends String {}

export interface Bounds {
  /** The parts of one container, the parts in all, the levels of nesting, and the characters of one string. */
  readonly width: number;
  parts: number;
  readonly depth: number;
  readonly text: number;
}

function summarizeObject(object: object, bounds: Bounds, depth: number): unknown {
  if (isByReference(object)) return new Label("<reference>");
  if (isError(object)) return new Label(`${object.name}: ${messageOf(object)}`.slice(0, 4 * bounds.text));
  const tag = liveKindOf(object) === "iterable" ? "stream" : tagOf(object);
  if (tag === "Date") return new Label((object as Date).toJSON());
  if (depth > bounds.depth || !/^(Object|Array|Map|Set)$/.test(tag)) return new Label(`<${tag}>`);

  const entries: [unknown, unknown][] = [];
  const isCollection = tag === "Map" || tag === "Set";
  const keys = isCollection || tag === "Array" ? (object as unknown[]).keys() : Object.keys(object);
  for (const key of keys) {
    if (entries.length === bounds.width || bounds.parts-- <= 0) {
      entries.push(["…", new Label("…")]);
      break;
    }
    const field: PropertyDescriptor = isCollection
      ? { value: tag === "Set" ? key : (object as Map<unknown, unknown>).get(key) }
      : (Object.getOwnPropertyDescriptor(object, key) ?? {});
    const isSecret = tag !== "Set" && typeof key === "string" && SECRET_KEY.test(key);
    const part = isSecret || "get" in field ? new Label(isSecret ? "<hidden>" : "<getter>") : undefined;
    entries.push([
      tag === "Set" || summarize(key, bounds, depth + 1),
      part ?? summarize(field.value, bounds, depth + 1),
    ]);
  }
  const parts = entries.map(([, part]) => part);
  return tag === "Map"
    ? new Map(entries)
    : tag === "Set"
      ? new Set(parts)
      : tag === "Array"
        ? parts
        : Object.fromEntries(entries);
}

/** It never throws. */
export function summarize(value: unknown, bounds: Bounds, depth = 0): unknown {
  if (typeof value === "string") return value.length > bounds.text ? `${value.slice(0, bounds.text)}…` : value;
  if (typeof value === "bigint" && BigInt.asIntN(256, value) !== value) return new Label("<BigInt>");
  try {
    return isObject(value) ? summarizeObject(value, bounds, depth) : value;
  } catch {
    // An example is a peer's error whose name is an object.
    return new Label("<unprintable>");
  }
}

function toText(summary: unknown): string {
  if (typeof summary === "string") return JSON.stringify(summary);
  if (!isObject(summary) || summary instanceof Label) return String(summary) + (typeof summary === "bigint" ? "n" : "");
  if (Array.isArray(summary)) return `[${summary.map(toText).join(", ")}]`;
  if (summary instanceof Set) return `Set ${toText([...summary])}`;
  const isMap = summary instanceof Map;
  const entries: [unknown, unknown][] = isMap ? [...summary] : Object.entries(summary);
  const parts = entries.map(([key, part]) =>
    key === "…" ? key : `${isMap ? toText(key) : (key as string)}: ${toText(part)}`,
  );
  return `${isMap ? "Map " : ""}{${parts.join(", ")}}`;
}

/** A short view of a value, as text. */
export function preview(value: unknown): string {
  return toText(summarize(value, { width: 8, parts: 64, depth: 6, text: 80 }));
}
