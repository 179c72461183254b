// The JSON form of every value that can be received. The command line and plain JSON calls share it.
import { RMILimitError, handled } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { PRESENT_VALUE } from "../../../base/live-protocol.js";
import { handleOf } from "../../../objects/references.js";

export type Json = string | number | boolean | null | Json[] | { [key: string]: Json };

/**
 * Returns what stands for a value that JSON has no form for, or throws. `kind` is "Circular", "Remote", "Stream", or
 * the name of a class such as "Promise".
 */
export type Substitute = (value: object, kind: string) => Json;

/** If the value is the proxy of a `Live`, asks for its present value. */
export function presentValueOf(value: unknown): Promise<unknown> | undefined {
  if (!handleOf(value)?.remoteClass?.methods.includes(PRESENT_VALUE)) return undefined;
  return (value as Record<string, () => Promise<unknown>>)[PRESENT_VALUE]();
}

/** Not with `Buffer`, which workerd lacks. Each piece has a multiple of three bytes, so that none is padded. */
function toBase64(bytes: Uint8Array): string {
  let text = "";
  for (let start = 0; start < bytes.length; start += 12_288) {
    text += btoa(Reflect.apply(String.fromCharCode, undefined, bytes.subarray(start, start + 12_288)) as string);
  }
  return text;
}

/**
 * Converts values to JSON, within one budget for all of them. JSON repeats shared references and fills holes, so a
 * small value can stand for terabytes of it.
 */
export class JsonConverter {
  readonly #limits: Limits;
  readonly #substitute: Substitute;
  readonly #ancestors = new Set<object>();
  #values = 0;
  #characters = 0;

  constructor(limits: Limits, substitute: Substitute) {
    this.#limits = limits;
    this.#substitute = substitute;
  }

  /** About the memory of all that it has converted. */
  get bytes(): number {
    return this.#characters + 50 * this.#values;
  }

  convert(value: unknown): Json {
    if (value === undefined || value === null) return null;
    if (typeof value === "boolean") return value;
    if (typeof value === "string") return this.#text(value);
    if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
    if (typeof value === "bigint") {
      // Decimal digits take more than linear time to work out.
      const isShort = BigInt.asIntN(4096, value) === value;
      return this.#text(isShort ? String(value) : value.toString(16).replace(/^-?/, "$&0x"));
    }
    if (this.#ancestors.has(value)) return this.#substitute(value, "Circular");
    this.#ancestors.add(value);
    const json = this.#object(value);
    this.#ancestors.delete(value);
    return json;
  }

  #spend(values: number, characters: number): void {
    this.#values += values;
    // Each value also takes its indentation, where the JSON is printed.
    this.#characters += characters + values * 2 * this.#ancestors.size;
    const { maxItems, maxMessageBytes } = this.#limits;
    if (this.#values > 2 * maxItems || this.#characters > 4 * maxMessageBytes) {
      throw new RMILimitError("The result is too large to print as JSON", { outcome: "ran" });
    }
  }

  #text(value: string): string {
    this.#spend(0, value.length);
    return value;
  }

  #list(items: ArrayLike<unknown>): Json[] {
    this.#spend(items.length, 0);
    return Array.from(items, (item) => this.convert(item));
  }

  #record(entries: [string, unknown][]): Json {
    this.#spend(entries.length, 0);
    return Object.fromEntries(entries.map(([key, field]) => [this.#text(key), this.convert(field)]));
  }

  #object(value: object): Json {
    const handle = handleOf(value);
    if (handle) {
      // The substitute may list the methods.
      const methods = handle.remoteClass?.methods ?? [];
      this.#spend(
        methods.length,
        methods.reduce((sum, name) => sum + name.length, 0),
      );
      return this.#substitute(value, "Remote");
    }
    if (Array.isArray(value)) return this.#list(value);
    if (value instanceof Map || value instanceof Set) return this.#list([...value]);
    if (value instanceof Date) return value.toJSON();
    if (value instanceof URL || value instanceof RegExp) return this.#text(String(value));
    if (value instanceof Error) {
      const cause = "cause" in value && { cause: value.cause };
      return this.#record([
        ["name", value.name],
        ["message", value.message],
        ...Object.entries(value),
        ...Object.entries(cause),
      ]);
    }
    if (value instanceof ArrayBuffer) return this.#text(toBase64(new Uint8Array(value)));
    if (value instanceof Uint8Array || value instanceof DataView) {
      return this.#text(toBase64(new Uint8Array(value.buffer, value.byteOffset, value.byteLength)));
    }
    if (ArrayBuffer.isView(value)) return this.#list(value as Float64Array);
    if (Symbol.asyncIterator in value) return this.#substitute(value, "Stream");
    const tag = Object.prototype.toString.call(value).slice(8, -1);
    if (/^(Number|String|Boolean|BigInt)$/.test(tag)) return this.convert(value.valueOf());
    return tag === "Object" ? this.#record(Object.entries(value)) : this.#substitute(value, tag);
  }
}

/** Stands in the JSON for a part that arrives later. */
class Placeholder {
  json: Json | Placeholder = null;

  toJSON(): Json {
    return this.json instanceof Placeholder ? this.json.toJSON() : this.json;
  }
}

/** A promise or a live value may contain itself, so only this many are followed, one inside the other. */
const MAX_ROUNDS = 16;

/**
 * Converts a value for `JSON.stringify`. If `resolve` returns a promise for a part that has no JSON form, the value of
 * that promise takes the part's place. Before each wait, `hold` is called with the bytes that the JSON takes so far.
 */
export async function resolveToJson(
  root: unknown,
  limits: Limits,
  resolve: (value: object) => Promise<unknown> | undefined,
  substitute: Substitute,
  hold?: (bytes: number) => void,
): Promise<Json> {
  const resolved = new Map<object, Promise<unknown> | undefined>();
  const coming: [Placeholder, Promise<unknown>][] = [];
  let round = 0;
  const converter = new JsonConverter(limits, (value, kind) => {
    if (round === MAX_ROUNDS) return substitute(value, "Circular");
    const promise = resolved.get(value) ?? resolve(value);
    resolved.set(value, promise);
    if (!promise) return substitute(value, kind);
    const placeholder = new Placeholder();
    coming.push([placeholder, handled(promise)]);
    return placeholder as never;
  });
  const whole = new Placeholder();
  whole.json = converter.convert(root);
  while (coming.length > 0) {
    round++;
    for (const [placeholder, promise] of coming.splice(0)) {
      hold?.(converter.bytes);
      placeholder.json = converter.convert(await promise);
    }
  }
  return whole.toJSON();
}
