import { createHash } from "node:crypto";
import { isError, tagOf } from "../base/kinds.js";
import { valueClassOf } from "../values/classes.js";

/** A longer description is replaced by its hash, so that a part that occurs many times costs little each time. */
const LONGEST_DESCRIPTION = 256;

function sha256(data: string | Uint8Array): string {
  return createHash("sha256").update(data).digest("hex");
}

/**
 * A hash that is the same for equal by-value data, whatever the order of keys, map entries and set members, and
 * whichever parts are shared. It is taken from the value, not from its encoding. Throws for a cycle.
 */
export function digest(root: unknown): string {
  /** `null` while an object's parts are being described. */
  const described = new Map<object, string | null>();

  function describe(value: unknown): string {
    // This also escapes lone surrogates, which UTF-8 would make all alike.
    if (typeof value === "string") return JSON.stringify(value);
    if (typeof value === "bigint") return `${value.toString(16)}n`;
    if (typeof value !== "object" || !value) return Object.is(value, -0) ? "-0" : String(value);
    let text = described.get(value);
    if (text === null) throw new TypeError("The value contains itself");
    if (text !== undefined) return text;
    described.set(value, null);
    text = describeObject(value);
    if (text.length > LONGEST_DESCRIPTION) text = `#${sha256(text)}`;
    described.set(value, text);
    return text;
  }

  function unordered(entries: Iterable<[unknown, unknown]>): string {
    const pairs = Array.from(entries, ([key, value]) => `${describe(key)}:${describe(value)}`);
    return `{${pairs.sort().join()}}`;
  }

  function describeObject(value: object): string {
    const valueClass = valueClassOf(value);
    const kind = valueClass ? describe(valueClass.name) : tagOf(value);
    return `${kind}(${valueClass?.write ? describe(valueClass.write(value)) : contents(value, kind)})`;
  }

  function contents(value: object, kind: string): string {
    if (isError(value)) {
      const { name, message, cause, errors } = value as AggregateError;
      return describe([name, message, cause, errors]) + unordered(Object.entries(value));
    }
    if (kind === "Object" || kind.startsWith('"')) return unordered(Object.entries(value));
    if (Array.isArray(value)) {
      const keys = Object.keys(value);
      const dense = keys.length === value.length && keys.at(-1) === `${value.length - 1}`;
      return dense ? `[${value.map(describe).join()}]` : `${value.length}${unordered(Object.entries(value))}`;
    }
    if (kind === "Map" || kind === "Set") return unordered((value as Set<unknown>).entries());
    if (ArrayBuffer.isView(value)) return sha256(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    if (kind === "ArrayBuffer") return sha256(new Uint8Array(value as ArrayBuffer));
    if (kind === "RegExp" || kind === "URL") return describe((value as URL).toString());
    // Dates and boxed primitives. Any other kind gives itself, and so is refused rather than mistaken for another.
    return describe(value.valueOf());
  }

  return sha256(describe(root));
}
