import { isBytes } from "../base/kinds.js";
import { copyBytes } from "../base/platform.js";
import { valueClassOf, type AnyClass } from "./classes.js";
import { ValueReader, type ReadContext } from "./reader.js";
import { defaultClassResolver } from "./resolvers.js";
import { sealedClass } from "./sealed.js";
import { BULK_BYTES, weighValues, type Token } from "./tokens.js";
import { ValueWriter, type WriteContext } from "./writer.js";

/** Its `read` may put more into an instance here than the peer's would, such as a whole database row. */
export function isBuiltByRead(value: unknown): boolean {
  return valueClassOf(value as object)?.read !== undefined;
}

/** A finished message. It is a `ValueWriter`, unless a fast path has written it. */
export interface Written {
  readonly tokens: Token[];
  readonly size: number;
  readonly items: number;
  readonly bulky: boolean;
  readonly references?: readonly object[] | undefined;
  readonly classes?: ReadonlyMap<string, AnyClass> | undefined;
}

/** Values as they were written, from which copies can be made later. References stay as they are. */
export class Snapshot {
  readonly tokens: Token[];
  readonly references: readonly object[];
  readonly items: number;
  /** The classes of the instances and errors in it, by the names that they were written under. */
  readonly classes: Written["classes"];
  readonly #context: WriteContext;

  constructor({ tokens, references, items, classes, bulky }: Written, context: WriteContext) {
    // The large byte strings of a message are used again once it is acknowledged.
    this.tokens = bulky ? withOwnBytes(tokens) : tokens;
    this.references = references ?? [];
    this.items = items;
    this.classes = classes;
    this.#context = context;
  }

  get weight(): number {
    return weighValues(this.tokens, this.items - this.tokens.length);
  }

  /** Returns copies that are sent exactly as the originals would have been. No `read` runs, so such instances are opaque. */
  sealedValues(start: number, count: number, references: readonly unknown[]): unknown[] {
    const reader = this.#reader(this.#contextFor(sealedClass), references, start);
    return Array.from({ length: count }, () => reader.read());
  }

  // These three are for a snapshot of one value, from `snapshotOf`.

  sealed(references: readonly unknown[] = this.references): unknown {
    return this.sealedValues(1, 1, references)[0];
  }

  /** Returns a copy for the program, of the same classes. */
  copy(references: readonly unknown[] = this.references): unknown {
    return this.read(
      this.#contextFor((type) => type),
      references,
    );
  }

  /** Returns a copy as a receiver with those settings would get it. */
  read(context: ReadContext, references: readonly unknown[] = this.references): unknown {
    return this.#reader(context, references, 1).read();
  }

  #reader(context: ReadContext, references: readonly unknown[], start: number): ValueReader {
    // The reader takes large byte strings over.
    return new ValueReader(withOwnBytes(this.tokens), start, context, { items: Infinity }, references);
  }

  #contextFor(choose: (type: AnyClass, name: string) => AnyClass): ReadContext {
    const { resolver, sendLimits, fetchCodec } = this.#context;
    const getClass = (name: string): AnyClass | undefined => {
      // The writer has not seen the classes inside a pre-encoded value.
      const type = this.classes?.get(name) ?? resolver.getClass(name) ?? defaultClassResolver.getClass(name);
      return type && choose(type, name);
    };
    return { limits: sendLimits, fetchCodec, resolver: { getClass, getName: () => undefined } };
  }
}

function withOwnBytes(tokens: Token[]): Token[] {
  return tokens.map((token) => (isBytes(token) && token.length >= BULK_BYTES ? copyBytes(token) : token));
}

/** Returns a context in which the objects that pass the test are written as references, and so stay as they are. */
export function leaving<Context extends WriteContext>(context: Context, test: (value: object) => boolean): Context {
  const isReference = (value: object, plain: boolean): boolean => context.isReference(value, plain) || test(value);
  return Object.create(context, { isReference: { value: isReference } }) as Context;
}

/** Its tokens are one that has no meaning, and then those of the value. `name` starts the path in an error. */
export function snapshotOf(value: unknown, context: WriteContext, name: string): Snapshot {
  const write = (within: WriteContext): ValueWriter => new ValueWriter([0], within).write(value, name).finish();
  const writer = write(context);
  // An instance whose data refers to the instance itself cannot be replaced by that data.
  const sharing = new Set(writer.references?.filter(isBuiltByRead));
  return new Snapshot(sharing.size > 0 ? write(leaving(context, (object) => sharing.has(object))) : writer, context);
}
