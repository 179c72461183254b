import { decode, fromUtf16 } from "#codec";
import { abortWith } from "../base/abort.js";
import { RMIError, RMITransferError, expectOfPeer, messageOf, quote } from "../base/errors.js";
import { builtInBase, isBytes } from "../base/kinds.js";
import { limitError, type Limits } from "../base/limits.js";
import { platformClass } from "../base/platform.js";
import { isBinaryType, ownBytes, toBinary, toResizable } from "./binary.js";
import { builtInError, valueClasses, type AnyClass, type ClassResolver, type FetchCodec } from "./classes.js";
import { fillCollection } from "./collections.js";
import { createError, define, setErrorField, setHiddenErrorField } from "./received-errors.js";
import * as T from "./tokens.js";

export interface ReadContext {
  readonly limits: Limits;
  readonly resolver: ClassResolver;
  /** Default: true. */
  readonly allowRegExp?: boolean | undefined;
  readonly fetchCodec?: FetchCodec | undefined;
}

/** A placeholder for an object that cannot be created before its contents are read. */
const UNFINISHED = Symbol();
const LAST_INDEX = 2 ** 32 - 2;

function setField(target: object, key: string, value: unknown): void {
  define(target, key, value, true);
}

/** V8 allocates a thousand elements for `{ 1000: 0 }`. Once it has seen a huge index, it uses a hash table. */
function useHashTable(target: object): void {
  (target as unknown[])[LAST_INDEX] = 0;
  Reflect.deleteProperty(target, LAST_INDEX);
}

/**
 * Turns a peer's tokens into values. An RMITransferError concerns this value alone; any other error means that the
 * peer broke the protocol or a limit.
 */
export class ValueReader {
  deepest = 0;
  readonly #tokens: readonly T.Token[];
  readonly #context: ReadContext;
  readonly #budget: T.Budget;
  readonly #references: readonly unknown[] | undefined;
  #position: number;
  #seen: unknown[] | undefined;
  #shapes: string[][] | undefined;
  #piece = "";
  #pieceOffset = 0;

  constructor(
    tokens: readonly T.Token[],
    start: number,
    context: ReadContext,
    budget: T.Budget,
    references?: readonly unknown[],
  ) {
    this.#tokens = tokens;
    this.#position = start;
    this.#context = context;
    this.#budget = budget;
    this.#references = references;
  }

  read(): unknown {
    try {
      return this.#value(0);
    } catch (cause) {
      // One example is a regular expression that this engine cannot parse.
      throw cause instanceof RMIError ? cause : new RMITransferError(`cannot read a value: ${messageOf(cause)}`);
    }
  }

  #next(): T.Token {
    expectOfPeer(this.#position < this.#tokens.length, "value");
    return this.#tokens[this.#position++];
  }

  #value(depth: number): unknown {
    const token = this.#next();
    if (typeof token !== "number") {
      return typeof token === "object" && token ? this.#register(ownBytes(token), depth + 1) : token;
    }
    if (!(token < 0)) return token;
    expectOfPeer((token | 0) === token, "value");
    const operand = ~token >> 2;
    switch (~token & 3) {
      case T.SLICE: {
        const start = this.#pieceOffset;
        expectOfPeer((this.#pieceOffset += operand) <= this.#piece.length, "string");
        return this.#piece.slice(start, this.#pieceOffset);
      }
      case T.ARRAY:
        return this.#array(operand, depth + 1);
      case T.OBJECT:
        this.#charge(T.CONTAINER_COST);
        return this.#record(this.#shapes?.[operand], depth + 1, {});
      default:
        if (operand >= T.HUNDREDTHS) return (operand - T.HUNDREDTHS) / 100;
        expectOfPeer(operand < T.SPECIAL_COST.length, "value");
        this.#charge(T.SPECIAL_COST[operand]);
        return this.#special(operand, depth);
    }
  }

  #charge(items: number): void {
    if ((this.#budget.items -= items) < 0) {
      const { maxItems } = this.#context.limits;
      throw limitError("maxItems", maxItems - this.#budget.items, maxItems);
    }
  }

  /** Numbers an object, in the order in which the writer did. */
  #register<V>(value: V, depth: number): V {
    if (depth > this.deepest) {
      const { maxDepth } = this.#context.limits;
      if (depth > maxDepth) throw limitError("maxDepth", depth, maxDepth);
      this.deepest = depth;
    }
    (this.#seen ??= []).push(value);
    return value;
  }

  #count(cost: number): number {
    const count = this.#next();
    expectOfPeer(T.isCount(count) && count <= this.#tokens.length - this.#position, "count");
    this.#charge(cost * count);
    return count;
  }

  /** Reads a primitive. It is read at the maximum depth, so a peer cannot nest objects in its place. */
  #primitive(): unknown {
    const token = this.#tokens[this.#position];
    const nests = typeof token === "number" && token < 0 && (~token & 3) === T.SPECIAL && ~token >> 2 === T.PRE_ENCODED;
    expectOfPeer(!nests, "value");
    return this.#value(this.#context.limits.maxDepth);
  }

  #string(): string {
    expectOfPeer(this.#tokens[this.#position] !== T.code(T.SPECIAL, T.BIGINT), "string");
    const text = this.#primitive();
    expectOfPeer(typeof text === "string", "string");
    return text;
  }

  #bytes(): Uint8Array {
    const bytes = this.#next();
    expectOfPeer(isBytes(bytes), "value");
    return bytes;
  }

  #array(length: number, depth: number): unknown[] {
    expectOfPeer(length <= this.#tokens.length - this.#position, "array");
    this.#charge(T.CONTAINER_COST);
    // Nested arrays could each claim all the tokens left, so only short ones are allocated in advance.
    const array = this.#register(length <= 64 ? new Array<unknown>(length) : [], depth);
    for (let index = 0; index < length; index++) array[index] = this.#value(depth);
    return array;
  }

  #record(keys: string[] | undefined, depth: number, record: Record<string, unknown>): object {
    expectOfPeer(keys, "object");
    this.#register(record, depth);
    for (let index = 0; index < keys.length; index++) record[keys[index]] = this.#value(depth);
    return record;
  }

  #firstOfShape(depth: number): object {
    const keys: string[] = [];
    for (let left = this.#count(T.SHAPE_KEY_COST); left > 0; left--) keys.push(this.#string());
    expectOfPeer(keys.length <= T.MAX_SHAPE_KEYS && keys.every(T.fitsShape), "object");
    const shapes = (this.#shapes ??= []).push(keys);
    // If most objects so far had keys of their own, a hidden class for each is wasted. One without a prototype starts
    // as a hash table, and stays one.
    const isUnique = shapes > 16 && 2 * shapes > this.#seen!.length;
    return this.#record(keys, depth, isUnique ? Object.setPrototypeOf(Object.create(null), Object.prototype) : {});
  }

  #entries<V extends object>(target: V, depth: number, set = setField, reserved?: object): V {
    let hashed = Array.isArray(target);
    for (let left = this.#count(T.ENTRY_COST); left > 0; left--) {
      const key = this.#string();
      this.#charge(T.keyCost(key));
      if (reserved && key in reserved) throw new RMITransferError(`the field ${quote(key)} would hide a class member`);
      if (!hashed && (hashed = !T.fitsShape(key))) useHashTable(target);
      set(target, key, this.#value(depth));
    }
    return target;
  }

  #special(kind: number, depth: number): unknown {
    switch (kind) {
      case T.NEGATIVE: {
        const magnitude = this.#next();
        expectOfPeer(typeof magnitude === "number" || typeof magnitude === "bigint", "number");
        return -magnitude;
      }
      case T.TEXT: {
        const piece = this.#next();
        expectOfPeer(typeof piece === "string" || (isBytes(piece) && piece.length % 2 === 0), "string");
        this.#piece = typeof piece === "string" ? piece : fromUtf16(piece);
        this.#pieceOffset = 0;
        const slice = this.#tokens[this.#position];
        expectOfPeer(typeof slice === "number" && slice < 0 && (~slice & 3) === T.SLICE, "string");
        return this.#value(depth);
      }
      case T.REFERENCE:
      case T.SHARED: {
        const values = kind === T.SHARED ? this.#seen : this.#references;
        const index = this.#next();
        expectOfPeer(values && T.isCount(index) && index < values.length, "reference");
        if (values[index] === UNFINISHED)
          throw new RMITransferError("a value that is built from its contents cannot contain itself");
        return values[index];
      }
      case T.BIGINT: {
        const digits = this.#string();
        return digits[0] === "-" ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
      }
      case T.PRE_ENCODED: {
        const [tokens] = decode(this.#bytes(), this.#budget);
        expectOfPeer(Array.isArray(tokens) && tokens[1] !== T.code(T.SPECIAL, T.PRE_ENCODED), "value");
        const inner = new ValueReader(tokens, 1, this.#context, this.#budget);
        const value = inner.#value(depth);
        this.deepest = Math.max(this.deepest, inner.deepest);
        return value;
      }
      default:
        return this.#object(kind, depth + 1);
    }
  }

  #object(kind: number, depth: number): unknown {
    if (kind === T.SHAPE && depth <= this.#context.limits.maxDepth) return this.#firstOfShape(depth);
    this.#register(UNFINISHED, depth);
    const seen = this.#seen!;
    const number = seen.length - 1;

    switch (kind) {
      case T.ENTRIES:
        return this.#entries((seen[number] = {}), depth);
      case T.SPARSE: {
        const array: unknown[] = (seen[number] = []);
        const length = this.#next();
        expectOfPeer(T.isCount(length), "array");
        this.#charge(T.sparseCost(length));
        useHashTable(array);
        this.#entries(array, depth).length = length;
        return array;
      }
      case T.MAP:
        return this.#fill((seen[number] = new Map()), depth);
      case T.SET:
        return this.#fill((seen[number] = new Set()), depth);
      case T.ERROR: {
        const error = (seen[number] = this.#error());
        return this.#entries(this.#entries(error, depth, setErrorField), depth, setHiddenErrorField);
      }
      case T.FIELDS: {
        const prototype = this.#valueClass(false).prototype as object;
        return this.#entries((seen[number] = Object.create(prototype) as object), depth, setField, prototype);
      }
      case T.CUSTOM:
        return (seen[number] = valueClasses.get(this.#valueClass(true))!.read!(this.#value(depth)));
      case T.ABORTED: {
        // React Native has the class, but not `AbortSignal.abort`.
        platformClass("AbortSignal");
        const controller = new AbortController();
        abortWith(controller, this.#value(depth));
        return (seen[number] = controller.signal);
      }
      case T.FETCH: {
        const text = this.#string();
        const { fetchCodec } = this.#context;
        this.#charge(text.length >> 1);
        expectOfPeer(fetchCodec, "value");
        return (seen[number] = fetchCodec.read(text, this.#value(depth)));
      }
      case T.RESIZABLE: {
        const maxByteLength = this.#next();
        expectOfPeer(T.isCount(maxByteLength), "value");
        this.#charge(T.resizableCost(maxByteLength));
        return (seen[number] = toResizable(this.#bytes(), maxByteLength));
      }
      default:
        return (seen[number] = this.#leaf(kind));
    }
  }

  #fill(collection: Map<unknown, unknown> | Set<unknown>, depth: number): object {
    const entries: unknown[] = [];
    for (let left = this.#count(T.ENTRY_COST); left > 0; left--) {
      const key = this.#value(depth);
      this.#charge(T.keyCost(key));
      entries.push(key, "get" in collection ? this.#value(depth) : undefined);
    }
    return fillCollection(collection, entries, this.#budget);
  }

  #leaf(kind: number): object {
    if (kind === T.DATE || kind === T.BOXED) {
      const primitive = this.#primitive();
      expectOfPeer(kind === T.DATE ? typeof primitive === "number" : Object(primitive) !== primitive, "value");
      return kind === T.DATE ? new Date(primitive as number) : (Object(primitive) as object);
    }
    const text = this.#string();
    if (kind === T.URL_) {
      expectOfPeer(T.isParsedUrl(text), "URL");
      this.#charge(T.urlCost(text));
      return new (platformClass("URL"))(text);
    }
    if (kind === T.REGEXP) {
      if (this.#context.allowRegExp === false)
        throw new RMITransferError("the receiver does not accept a RegExp; see allowRegExp");
      const flags = this.#string();
      this.#charge(T.patternCost(text, flags));
      return new RegExp(text, flags);
    }
    expectOfPeer(isBinaryType(text), "value");
    return toBinary(text, this.#bytes());
  }

  #error(): Error {
    const base = builtInError(this.#string()) ?? Error;
    const registeredName = this.#string();
    const name = this.#string();
    const message = this.#string();
    const registered = registeredName ? this.#context.resolver.getClass(registeredName) : undefined;
    // A class with a `read` validates its data there, so a peer must not be able to build it this way.
    const usable = registered && builtInBase(registered.prototype, /^Error$/) && !valueClasses.get(registered)?.read;
    return createError(usable ? registered : base, name, message);
  }

  #valueClass(custom: boolean): AnyClass {
    const name = this.#string();
    const type = this.#context.resolver.getClass(name);
    const valueClass = valueClasses.get(type!);
    if (!valueClass || !valueClass.read === custom) {
      throw new RMITransferError(
        `the receiver does not know the value class ${quote(name)}. Define it there too, and add it to its \`resolver\``,
      );
    }
    return type!;
  }
}
