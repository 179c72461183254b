import { RMILimitError } from "../base/errors.js";
import { handleOf } from "../objects/references.js";

export type Json = string | number | boolean | null | Json[] | { [key: string]: Json };

/** JSON spells out shared references and holes, so a few bytes from a peer can stand for terabytes of it. */
const MAX_VALUES = 4_000_000;
const MAX_CHARACTERS = 128_000_000;

/** The nearest JSON to any value that can arrive. */
export function toJson(root: unknown): Json {
  const ancestors = new Set<object>();
  let values = 0;
  let characters = 0;

  function spend(moreValues: number, moreCharacters: number): void {
    values += moreValues;
    // Each value also takes its indentation.
    characters += moreCharacters + moreValues * 2 * ancestors.size;
    if (values > MAX_VALUES || characters > MAX_CHARACTERS) {
      throw new RMILimitError("The result is too large to print as JSON", { outcome: "ran" });
    }
  }

  function text(value: string): string {
    spend(0, value.length);
    return value;
  }

  function list(items: ArrayLike<unknown>): Json[] {
    spend(items.length, 0);
    return Array.from(items, convert);
  }

  function record(entries: [string, unknown][]): Json {
    spend(entries.length, 0);
    return Object.fromEntries(entries.map(([key, field]) => [text(key), convert(field)]));
  }

  function convertObject(value: object): Json {
    const handle = handleOf(value);
    if (handle) return { $remote: handle.remoteClass ? list(handle.remoteClass.methods) : "function" };
    if (Array.isArray(value)) return list(value);
    if (value instanceof Map || value instanceof Set) return list([...value]);
    if (value instanceof Date) return value.toJSON();
    if (value instanceof URL || value instanceof RegExp) return text(String(value));
    if (value instanceof Error) {
      const cause = "cause" in value && { cause: value.cause };
      return record([
        ["name", value.name],
        ["message", value.message],
        ...Object.entries(value),
        ...Object.entries(cause),
      ]);
    }
    if (value instanceof ArrayBuffer) return text(Buffer.from(value).toString("base64"));
    if (value instanceof Uint8Array || value instanceof DataView) {
      return text(Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("base64"));
    }
    if (ArrayBuffer.isView(value)) return list(value as Float64Array);
    if (Symbol.asyncIterator in value) return "[Stream]";
    const tag = Object.prototype.toString.call(value).slice(8, -1);
    return tag === "Object" ? record(Object.entries(value)) : `[${tag}]`;
  }

  function convert(value: unknown): Json {
    if (value === undefined || value === null) return null;
    if (typeof value === "boolean") return value;
    if (typeof value === "string") return text(value);
    if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
    if (typeof value === "bigint") {
      // Decimal digits take more than linear time to work out.
      const isShort = BigInt.asIntN(4096, value) === value;
      return text(isShort ? String(value) : value.toString(16).replace(/^-?/, "$&0x"));
    }
    if (ancestors.has(value)) return "[Circular]";
    ancestors.add(value);
    const json = convertObject(value);
    ancestors.delete(value);
    return json;
  }

  return convert(root);
}
