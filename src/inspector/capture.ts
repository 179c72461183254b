// Makes previews of values. It runs no getter of the program's, hides secrets, and never throws.
import { SECRET_KEY, describeReference, isByReference } from "../addons.js";
import { messageOf } from "../base/errors.js";
import { isError, isPlain, liveKindOf, tagOf } from "../base/kinds.js";
import { formatBytes, formatCount, plural, shorten } from "./format.js";
import { toLine, type Preview, type PreviewKind } from "./preview.js";

const MAX_DEPTH = 32;
const MAX_TEXT = 10_000;
const MAX_KEY = 120;
/** A text counts as one part for each so many characters, which take about as much memory. */
const CHARACTERS_PER_PART = 64;
const MAX_BYTES = 256;
const BYTES_PER_LINE = 16;
const MAX_STACK_LINES = 20;

export const HIDDEN = "<hidden>";

/** Stands for the value of a property that has a getter. */
const GETTER = Symbol("getter");

export function isSecret(key: unknown): boolean {
  return typeof key === "string" && SECRET_KEY.test(key);
}

function ownValue(object: object, key: string | number): unknown {
  const property = Object.getOwnPropertyDescriptor(object, key);
  return property && !("value" in property) ? GETTER : property?.value;
}

function referenceText(object: object): string {
  const { className, id } = describeReference(object);
  const name = shorten(className, MAX_KEY);
  if (id === undefined) return `${name} (local)`;
  return typeof id === "string" ? `${name} (remote root)` : `${name} (remote #${id})`;
}

function withoutSecrets(url: URL): string {
  const copy = new URL(url.href);
  for (const part of ["username", "password"] as const) if (copy[part]) copy[part] = "hidden";
  // A signature or a token may have any name.
  for (const name of new Set(copy.searchParams.keys())) copy.searchParams.set(name, "hidden");
  if (copy.hash) copy.hash = "hidden";
  return copy.href;
}

function toHex(byte: number, digits = 2): string {
  return byte.toString(16).padStart(digits, "0");
}

/** Captures values within one allowance of parts. */
export class Capture {
  /** The parts that it has made so far. */
  used = 0;
  /** Roughly the encoded size of what it has seen, without blobs; and the size of the blobs. */
  bytes = 0;
  blobBytes = 0;
  readonly #allowance: number;
  readonly #ancestors: object[] = [];

  constructor(allowance: number) {
    this.#allowance = allowance;
  }

  of(value: unknown, key = ""): Preview {
    this.used++;
    this.bytes += 2;
    if (typeof value === "string") return this.#string(value, key);
    if (typeof value === "number") return { key, kind: "number", text: Object.is(value, -0) ? "-0" : String(value) };
    if (typeof value === "bigint") {
      return { key, kind: "number", text: BigInt.asIntN(1024, value) === value ? `${value}n` : "<large BigInt>" };
    }
    if (value === GETTER) return { key, kind: "note", text: "<getter>" };
    if (Object(value) !== value) return { key, kind: "keyword", text: shorten(String(value), MAX_KEY) };
    if (this.#ancestors.includes(value as object)) return { key, kind: "note", text: "<circular>" };
    this.#ancestors.push(value as object);
    try {
      return this.#object(value as object, key);
    } catch {
      // Examples are a revoked Proxy, and a peer's error whose name is an object.
      return { key, kind: "note", text: "<unreadable>" };
    } finally {
      this.#ancestors.pop();
    }
  }

  /** The text for the key of a Map or the name of a field. */
  keyText(key: unknown): string {
    return typeof key === "string" ? shorten(key, MAX_KEY) : toLine([this.of(key)], MAX_KEY);
  }

  #string(value: string, key: string): Preview {
    const length = Math.min(MAX_TEXT, Math.max(MAX_KEY, (this.#allowance - this.used) * CHARACTERS_PER_PART));
    const rest = value.length > length ? `… (${plural(value.length, "character")})` : "";
    const text = JSON.stringify(value.slice(0, length)) + rest;
    this.used += Math.floor(text.length / CHARACTERS_PER_PART);
    this.bytes += value.length;
    return { key, kind: "string", text };
  }

  #object(object: object, key: string): Preview {
    const leaf = (kind: PreviewKind, text: string): Preview => ({ key, kind, text: shorten(text, MAX_TEXT / 10) });
    if (isByReference(object)) return leaf("reference", referenceText(object));
    if (Array.isArray(object)) {
      const text = object.length > 5 ? `Array(${formatCount(object.length)})` : "";
      return this.#container(key, "list", text, object.length, object.keys(), (index) =>
        this.of(ownValue(object, index), String(index)),
      );
    }
    if (isPlain(object) && !(Symbol.asyncIterator in object)) return this.#fields(object, key, "");
    const tag = tagOf(object);
    const liveKind = liveKindOf(object);
    if (liveKind === "blob") {
      const { size, type, name } = object as File;
      this.blobBytes += size;
      return leaf(
        "keyword",
        `${tag} ${[name && JSON.stringify(name), type, formatBytes(size)].filter(Boolean).join(", ")}`,
      );
    }
    if (liveKind) return leaf("reference", liveKind === "iterable" ? "AsyncIterable" : tag);
    if (isError(object)) return this.#error(object, key);
    if (ArrayBuffer.isView(object) || tag === "ArrayBuffer") return this.#binary(object as ArrayBuffer, tag, key);
    if (tag === "PreEncoded") {
      // Its bytes would show the fields that are hidden elsewhere.
      const { length } = (object as { bytes: Uint8Array }).bytes;
      this.bytes += length;
      return leaf("keyword", `PreEncoded ${formatBytes(length)}`);
    }
    if (tag === "Date") return leaf("keyword", `Date ${(object as Date).toJSON() ?? "(invalid)"}`);
    if (tag === "RegExp") return leaf("keyword", String(object as RegExp));
    if (tag === "URL") return leaf("keyword", `URL ${withoutSecrets(object as URL)}`);
    if (tag === "Set") {
      const set = object as Set<unknown>;
      const text = `Set(${formatCount(set.size)})`;
      return this.#container(key, "list", text, set.size, set, (member, index) => this.of(member, String(index)));
    }
    if (tag === "Map" || tag === "Headers" || tag === "URLSearchParams") {
      const entries = object as Map<unknown, unknown>;
      const size = entries.size ?? [...entries].length;
      return this.#container(key, "record", `${tag}(${formatCount(size)})`, size, entries, ([name, value]) =>
        this.#entry(name, value),
      );
    }
    const { constructor } = Object.getPrototypeOf(object) as object;
    return this.#fields(object, key, shorten(constructor?.name || tag, MAX_KEY));
  }

  #container<Item>(
    key: string,
    kind: PreviewKind,
    text: string,
    size: number,
    items: Iterable<Item>,
    toPart: (item: Item, index: number) => Preview,
  ): Preview {
    const parts: Preview[] = [];
    if (this.#ancestors.length <= MAX_DEPTH) {
      for (const item of items) {
        if (this.used >= this.#allowance) break;
        parts.push(toPart(item, parts.length));
      }
    }
    return { key, kind, text, parts, omitted: size - parts.length };
  }

  #entry(name: unknown, value: unknown): Preview {
    const key = this.keyText(name);
    if (!isSecret(name)) return this.of(value, key);
    this.used++;
    return { key, kind: "note", text: HIDDEN };
  }

  #fields(
    object: object,
    key: string,
    text: string,
    kind: PreviewKind = "record",
    names = Object.keys(object),
  ): Preview {
    return this.#container(key, kind, text, names.length, names, (name) => this.#entry(name, ownValue(object, name)));
  }

  #error(error: Error, key: string): Preview {
    const names = [...new Set([...Object.keys(error), "cause", "errors"])].filter(
      (name) => Object.hasOwn(error, name) && !/^(name|message|stack)$/.test(name),
    );
    const text = shorten(`${error.name}: ${messageOf(error)}`, MAX_TEXT / 10);
    this.used += Math.floor(text.length / CHARACTERS_PER_PART);
    const preview = this.#fields(error, key, text, "error", names);
    const frames = String(error.stack)
      .slice(-MAX_TEXT)
      .match(/^\s+at .*|^.*@.*:\d+$/gm)
      ?.slice(0, MAX_STACK_LINES);
    if (!frames) return preview;
    const stack = this.#container("stack", "note", plural(frames.length, "frame"), frames.length, frames, (frame) => {
      const line = JSON.stringify(frame.trim().slice(0, 2 * MAX_KEY)).slice(1, -1);
      this.used += Math.ceil(line.length / CHARACTERS_PER_PART);
      return { key: "", kind: "note", text: line };
    });
    return { ...preview, parts: [...preview.parts!, stack] };
  }

  /** Bytes unfold as lines of hexadecimal digits and their text, and other typed arrays as numbers. */
  #binary(binary: ArrayBuffer | ArrayBufferView, tag: string, key: string): Preview {
    const { byteLength } = binary;
    this.bytes += byteLength;
    if (!/^(Uint8Array|ArrayBuffer|DataView)$/.test(tag)) {
      const numbers = binary as Float64Array;
      const text = `${tag}(${formatCount(numbers.length)})`;
      return this.#container(key, "list", text, numbers.length, numbers.subarray(0, MAX_BYTES), (number, index) =>
        this.of(number, String(index)),
      );
    }
    const { buffer, byteOffset } = ArrayBuffer.isView(binary) ? binary : { buffer: binary, byteOffset: 0 };
    const shown = Math.min(byteLength, MAX_BYTES);
    const parts: Preview[] = [];
    let offset = 0;
    for (; offset < shown && this.used < this.#allowance; offset += BYTES_PER_LINE, this.used++) {
      const line = [...new Uint8Array(buffer, byteOffset + offset, Math.min(BYTES_PER_LINE, shown - offset))];
      const letters = String.fromCharCode(...line).replace(/[^ -~]/g, "·");
      parts.push({
        key: toHex(offset, 4),
        kind: "number",
        text: `${line.map((byte) => toHex(byte)).join(" ")}  ${letters}`,
      });
    }
    if (offset < byteLength)
      parts.push({ key: "", kind: "note", text: `${formatBytes(byteLength - offset)} more, not kept` });
    return { key, kind: "keyword", text: `${tag}(${formatCount(byteLength)})`, parts };
  }
}
