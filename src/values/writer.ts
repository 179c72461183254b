import { capture } from "#codec";
import { abortReason } from "../base/abort.js";
import { RMIError, RMITransferError, missingFeature, quote, restate, type Outcome } from "../base/errors.js";
import { isError, isObject, tagOf } from "../base/kinds.js";
import { limitError } from "../base/limits.js";
import { appended } from "../base/lists.js";
import { bytesOf, isBinaryType, lenders } from "./binary.js";
import { builtInBehind, isBuiltIn, isDense, isFetchType } from "./built-ins.js";
import { PreEncoded, SharedInstance, valueClassOf, valueClasses, type AnyClass, type ValueClass } from "./classes.js";
import { FieldCheck, classNamesOf, fieldNamesOf, reportOmission } from "./sent-errors.js";
import { Shapes } from "./shapes.js";
import { TokenWriter } from "./token-writer.js";
import * as T from "./tokens.js";
import type { ReportingWriteContext, WriteContext } from "./write-context.js";

export type { WriteContext };

type Fields = Record<string, unknown>;

/** How many elements of an array are written before the tokens for the rest are estimated. */
const SAMPLE = 8;

/** Turns values into tokens. All user code, getters included, runs here, so none runs in the encoder. */
export class ValueWriter extends TokenWriter {
  /** Each occurrence of a reference, in order. None is exported until the whole message is known to be valid. */
  references: object[] | undefined;
  /** The classes that it has named, by those names. A snapshot needs them, since a resolver need not know them. */
  classes: Map<string, AnyClass> | undefined;
  deepest = 0;
  /** If set, it is written in place of "not-run" as the `outcome` of every error, however deeply that is wrapped. */
  declare outcome?: Outcome | undefined;
  readonly #context: ReportingWriteContext;
  #seen: Set<object> | undefined;
  /** The positions in `#seen`, computed only once an object occurs twice. */
  #numbers: Map<object, number> | undefined;
  #shapes: Shapes | undefined;
  /** The path to the value that failed, which is built as the exception unwinds. */
  #path = "";
  /** Whether this writer only tries out a field of an error. It then shares `#fieldCheck` with the message's writer. */
  #probing = false;
  #fieldCheck: FieldCheck | undefined;
  /** How many errors contain the current value. Nothing inside an error is ever exported. */
  #withinErrors = 0;
  /** The instances whose data is being written and refers back to them with `remote`. */
  #sharing: Set<object> | undefined;

  constructor(header: T.Token[], context: ReportingWriteContext) {
    super(header, context.sendLimits);
    this.#context = context;
  }

  /** `name` and `index` start the path in an error. */
  write(value: unknown, name: string, index?: number): this {
    try {
      this.#value(value, 0);
      this.trim();
      return this;
    } catch (cause) {
      const path = this.#path.length > 200 ? `${this.#path.slice(0, 200)}…` : this.#path;
      const where = `${name}${index === undefined ? "" : `[${index}]`}${path}`;
      const error = cause instanceof RMIError ? cause : new RMITransferError("reading the value threw", { cause });
      throw restate(error, `cannot send ${where}: `, "not-run");
    }
  }

  #value(value: unknown, depth: number): void {
    if (typeof value === "string") this.string(value, depth === 0);
    else if (typeof value === "number") this.#number(value);
    else if (typeof value === "object" && value !== null) {
      if (this.#probing) this.#probe(value, depth + 1);
      else this.#object(value, depth + 1);
    } else if (typeof value === "function") {
      const unwrapped = this.#context.unwrap(value);
      if (unwrapped === value) this.#reference(value);
      else this.#value(unwrapped, depth);
    } else if (typeof value === "bigint") {
      this.special(T.BIGINT);
      this.string(value.toString(16));
    } else if (typeof value === "symbol") throw new RMITransferError("a symbol cannot be sent");
    else this.put(value as boolean | null | undefined);
  }

  #number(value: number): void {
    if (value > 0 && Number.isInteger(value)) this.put(value);
    else if (value < 0 || Object.is(value, -0)) {
      this.special(T.NEGATIVE);
      this.put(-value);
    } else this.put(value > 0 && this.#context.peerDecimals ? T.shortened(value) : value);
  }

  #object(value: object, depth: number): void {
    const array = Array.isArray(value) && value.constructor === Array;
    const prototype = array ? Array.prototype : (Object.getPrototypeOf(value) as object | null);
    if (prototype === PreEncoded.prototype) return this.#preEncoded(value as PreEncoded, depth);
    const plain = prototype === Object.prototype;
    if (this.#context.isReference(value, plain || array)) return this.#reference(value);
    if (!plain && !array) return this.#instance(value, prototype, depth);
    if (!this.#enter(value, depth)) return;
    if (array) this.#array(value, depth);
    else this.#record(value as Fields, depth);
  }

  #reference(value: object): void {
    if (this.#probing) throw new RMITransferError("an error cannot hold a function, a remote object or a stream");
    if (this.#withinErrors > 0) return this.put(undefined);
    if (this.#context.byValueOnly) throw new RMITransferError("only values can be encoded ahead, not references");
    this.special(T.REFERENCE);
    this.put((this.references = appended(this.references, value)).length - 1);
  }

  /** Numbers the object, or writes its number and returns false if it has one. */
  #enter(value: object, depth: number): boolean {
    const seen = (this.#seen ??= new Set());
    const { size } = seen;
    if (seen.add(value).size > size) {
      if (depth > this.deepest) this.#descend(depth);
      this.#numbers?.set(value, size);
      return true;
    }
    this.#numbers ??= new Map(Array.from(seen, (object, number) => [object, number]));
    this.special(T.SHARED);
    this.put(this.#numbers.get(value));
    return false;
  }

  #descend(depth: number): void {
    if (depth > this.sendLimits.maxDepth) throw limitError("maxDepth", depth, this.sendLimits.maxDepth);
    this.deepest = Math.max(this.deepest, depth);
  }

  #array(array: unknown[], depth: number): void {
    const { length } = array;
    if (!isDense(array)) {
      this.special(T.SPARSE);
      this.items += T.sparseCost(length);
      this.put(length);
      return this.#entries(array, Object.keys(array), depth);
    }
    this.items += T.CONTAINER_COST;
    this.reserve(length);
    this.put(T.code(T.ARRAY, length));
    let index = 0;
    try {
      for (const start = this.written; index < length; index++) {
        if (index === SAMPLE) this.presize(start + ((this.written - start) / SAMPLE) * length);
        this.#value(array[index], depth);
      }
    } catch (error) {
      throw this.#within(`[${index}]`, error);
    }
  }

  #record(record: Fields, depth: number): void {
    const shapes = (this.#shapes ??= new Shapes());
    let shape = shapes.predict(record);
    if (!shape) {
      const keys = Object.keys(record);
      shape = shapes.find(keys);
      if (!shape) {
        if (keys.length <= T.MAX_SHAPE_KEYS && keys.every(T.fitsShape)) {
          this.special(T.SHAPE);
          this.items += T.SHAPE_KEY_COST * keys.length;
          this.put(keys.length);
          for (const key of keys) this.string(key);
          shapes.add(keys);
          return this.#fields(record, keys, depth);
        }
        this.special(T.ENTRIES);
        return this.#entries(record, keys, depth);
      }
    }
    this.items += T.CONTAINER_COST;
    this.put(shape.code);
    this.#fields(record, shape.keys, depth);
  }

  #fields(record: Fields, keys: string[], depth: number): void {
    this.reserve(keys.length);
    let index = 0;
    try {
      // Engines read fields fastest in this loop. The second loop is for an object that a getter has changed.
      for (const key in record) {
        if (key !== keys[index]) break;
        this.#value(record[key], depth);
        index++;
      }
      for (; index < keys.length; index++) this.#value(record[keys[index]], depth);
    } catch (error) {
      throw this.#withinKey(keys[index], error);
    }
  }

  #entries(source: object, keys: string[], depth: number): void {
    this.#count(keys.length);
    for (const key of keys) {
      this.items += T.keyCost(key);
      this.string(key);
      try {
        this.#value((source as Fields)[key], depth);
      } catch (error) {
        throw this.#withinKey(key, error);
      }
    }
  }

  #count(entries: number): void {
    this.items += T.ENTRY_COST * entries;
    this.reserve(entries);
    this.put(entries);
  }

  #preEncoded(value: PreEncoded, depth: number): void {
    this.#descend(depth - 1 + value.depth);
    this.special(T.PRE_ENCODED);
    this.items += value.items;
    this.bytes(value.bytes);
  }

  #instance(value: object, prototype: object | null, depth: number): void {
    const type = prototype?.constructor as AnyClass | undefined;
    const valueClass = valueClassOf(value);
    const tag = tagOf(value);
    if (tag === "PreEncoded") return this.#preEncoded(value as PreEncoded, depth);
    if (type === SharedInstance) return this.#reference((value as SharedInstance).instance);
    if (this.#sharing?.has(value)) return this.#reference(value);
    const error = isError(value, tag);
    let builtIn: string | undefined = prototype ? tag : "Object";
    if (!valueClass && !error && prototype && !isBuiltIn(value, prototype, tag)) {
      // Nobody chose to send what an error happens to hold, and a subclass may be there to hide a secret.
      const isInError = this.#probing || this.#withinErrors > 0;
      if (this.#context.autoRemote && !isInError) return this.#reference(value);
      builtIn = isInError ? undefined : builtInBehind(value, tag);
    }
    if (!builtIn) {
      if (this.#withinErrors > 0) return this.#reference(value);
      // A request or response in an error is never sent: it belongs to another service, and holds its credentials.
      if (isFetchType(tag) && !this.#probing && !this.#context.byValueOnly) return this.#fetchValue(value, tag, depth);
      throw new RMITransferError(
        `an instance of ${type?.name || "a nameless class"} cannot be sent, because its class is not registered. ` +
          "To copy it, send a plain object or use @RMISerialize. To share it, extend RemoteObject, or use remote() or autoRemote",
      );
    }
    if (!this.#enter(value, depth)) return;

    if (error && !valueClass?.write) return this.#error(value, depth);
    if (!valueClass) return this.#builtIn(value, builtIn, depth);
    this.special(valueClass.write ? T.CUSTOM : T.FIELDS);
    this.string(this.#nameOf(valueClass.type ?? type!, valueClass)!);
    if (valueClass.write) this.#custom(value, valueClass, depth);
    else this.#entries(value, Object.keys(value), depth);
  }

  #nameOf(type: AnyClass, valueClass: ValueClass | undefined): string | undefined {
    const name = this.#context.resolver.getName(type) ?? valueClass?.name;
    if (name !== undefined) (this.classes ??= new Map()).set(name, type);
    return name;
  }

  #custom(value: object, valueClass: ValueClass, depth: number): void {
    const data = valueClass.write!(value);
    if (valueClass.sharingThemselves.has(value)) (this.#sharing ??= new Set()).add(value);
    this.#value(data, depth);
    this.#sharing?.delete(value);
  }

  #fetchValue(value: object, tag: string, depth: number): void {
    const { fetchCodec, peerFetches } = this.#context;
    if (!fetchCodec) throw missingFeature("liveValues");
    if (!peerFetches) {
      throw new RMITransferError(
        `its receiver is too old to take a ${tag}, or lacks \`liveValues\` in its \`features\``,
      );
    }
    if (!this.#enter(value, depth)) return;
    const [text, body] = fetchCodec.write(value, tag);
    this.special(T.FETCH);
    this.items += text.length >> 1;
    this.string(text);
    this.#value(body, depth);
  }

  #builtIn(value: object, tag: string, depth: number): void {
    if (tag === "Object") this.#record(value as Fields, depth);
    else if (tag === "Array") this.#array(value as unknown[], depth);
    else if (tag === "Map" || tag === "Set") this.#collection(value as Set<unknown>, tag === "Map", depth);
    else if (tag === "RegExp") {
      const { source, flags } = value as RegExp;
      this.special(T.REGEXP);
      this.items += T.patternCost(source, flags);
      this.string(source);
      this.string(flags);
    } else if (tag === "URL") {
      this.special(T.URL_);
      this.items += T.urlCost((value as URL).href);
      this.string((value as URL).href);
    } else if (tag === "AbortSignal") {
      // A signal that is not aborted yet is sent as a reference, and does not get here.
      this.special(T.ABORTED);
      this.#value(abortReason(value as AbortSignal), depth);
    } else if (isBinaryType(tag)) {
      const { resizable, maxByteLength } = value as { resizable?: boolean; maxByteLength: number };
      if (resizable && this.#context.peerResizes) {
        this.special(T.RESIZABLE);
        this.items += T.resizableCost(maxByteLength);
        this.put(maxByteLength);
      } else if (tag !== "Uint8Array") {
        this.special(T.BINARY);
        this.string(tag);
      }
      this.bytes(bytesOf(value as ArrayBuffer), lenders.get(value) ?? capture);
    } else {
      this.special(tag === "Date" ? T.DATE : T.BOXED);
      this.#value(tag === "Date" ? Number(value.valueOf()) : value.valueOf(), depth);
    }
  }

  #collection(collection: Set<unknown>, isMap: boolean, depth: number): void {
    this.special(isMap ? T.MAP : T.SET);
    // A getter may change the collection while it is written.
    const entries = [...(isMap ? collection.entries() : collection)];
    this.#count(entries.length);
    entries.forEach((entry, index) => {
      try {
        const parts = isMap ? (entry as unknown[]) : [entry];
        this.items += T.keyCost(parts[0]);
        for (const part of parts) this.#value(part, depth);
      } catch (error) {
        throw this.#within(`<entry ${index}>`, error);
      }
    });
  }

  #error(error: Error, depth: number): void {
    const [base, registered] = classNamesOf(error, (type) => this.#nameOf(type, valueClasses.get(type)));
    const masked = !registered && !this.#probing && this.#context.maskError?.(error);
    if (masked && masked !== error) return this.#error(masked, depth);
    this.special(T.ERROR);
    for (const text of [base, registered ?? "", error.name, error.message]) this.string(`${text}`);

    this.#withinErrors++;
    const outcome = (error as RMIError).outcome === "not-run" && this.outcome;
    const fields = outcome ? (Object.create(error, { outcome: { value: outcome } }) as object) : error;
    for (const keys of fieldNamesOf(error, this.#context.exposeStacks)) {
      this.#entries(fields, this.#probing ? [] : keys.filter((key) => this.#isByValue(error, key)), depth);
    }
    this.#withinErrors--;
  }

  /** Whether a field of an error can be sent. See sent-errors.ts. */
  #isByValue(error: object, key: string): boolean {
    const probe = new ValueWriter([0], this.#context);
    probe.#probing = true;
    probe.#fieldCheck = this.#fieldCheck ??= new FieldCheck();
    try {
      const field = (error as Fields)[key];
      // Nobody expects a callback or a socket to arrive, so this is not reported.
      if (isObject(field) && this.#context.isReference(field, false)) return false;
      probe.#value(field, 0);
      return true;
    } catch (cause) {
      probe.#withinKey(key, cause);
      reportOmission(this.#context, key, `error${probe.#path.slice(0, 200)}`, cause);
      return false;
    }
  }

  #probe(value: object, depth: number): void {
    if (this.#sharing?.has(value)) this.#reference(value);
    else this.#fieldCheck!.visit(value, () => this.#object(value, depth));
  }

  #withinKey(key: string, error: unknown): unknown {
    return this.#within(/^[a-z_$][\w$]*$/i.test(key) ? `.${key}` : `[${quote(key)}]`, error);
  }

  #within(step: string, error: unknown): unknown {
    this.#path = step + this.#path;
    return error;
  }
}
