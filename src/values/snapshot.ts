import { isBytes } from "../base/kinds.js";
import { copyBytes } from "../base/platform.js";
import { valueClasses, type AnyClass } from "./classes.js";
import { ValueReader, type ReadContext } from "./reader.js";
import { sealedClass } from "./sealed.js";
import { BULK_BYTES, weighValues, type Token } from "./tokens.js";
import { ValueWriter, type WriteContext } from "./writer.js";

/** Its `read` may put more into an instance here than the peer's would, such as a whole database row. */
export function isBuiltByRead(value: unknown): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return valueClasses.get(prototype?.constructor as AnyClass)?.read !== undefined;
}

/** A value as it would have been sent, from which copies can be made later. References stay as they are. */
export class Snapshot {
  /** One token of no meaning, then the value. */
  readonly tokens: Token[];
  readonly references: readonly object[];
  readonly items: number;
  /** The value classes in it, by name. */
  readonly classes = new Map<string, AnyClass>();
  readonly #context: WriteContext;

  /** The objects that `leaves` picks stay as they are too. */
  constructor(value: unknown, context: WriteContext, name: string, leaves?: (value: object) => unknown) {
    this.#context = context;
    let writer = this.#write(value, name, leaves);
    // An instance whose data refers to the instance itself cannot be replaced by that data.
    const sharing = writer.references?.filter(isBuiltByRead);
    if (sharing?.length && !leaves) {
      const instances = new Set(sharing);
      writer = this.#write(value, name, (object) => instances.has(object));
    }
    this.tokens = writer.tokens;
    this.references = writer.references ?? [];
    this.items = writer.items;
  }

  get weight(): number {
    return weighValues(this.tokens, this.items - this.tokens.length);
  }

  /** A copy that is sent exactly as the original would have been. No `read` runs, so such instances are opaque. */
  sealed(references: readonly unknown[] = this.references): unknown {
    return this.#readAs(sealedClass, references);
  }

  /** A copy for the program, of the same classes. */
  copy(references: readonly unknown[] = this.references): unknown {
    return this.#readAs((type) => type, references);
  }

  /** A copy as a receiver with those settings would get it. */
  read(context: ReadContext, references: readonly unknown[] = this.references): unknown {
    // The reader takes large byte strings over.
    const tokens = this.tokens.map((token) =>
      isBytes(token) && token.length >= BULK_BYTES ? copyBytes(token) : token,
    );
    return new ValueReader(tokens, 1, context, { items: Infinity }, references).read();
  }

  #readAs(choose: (type: AnyClass, name: string) => AnyClass, references: readonly unknown[]): unknown {
    const { resolver, sendLimits, fetchCodec } = this.#context;
    const getClass = (name: string): AnyClass | undefined => {
      // Those in a pre-encoded value have not been seen.
      const type = this.classes.get(name) ?? resolver.getClass(name);
      return type && choose(type, name);
    };
    return this.read({ limits: sendLimits, fetchCodec, resolver: { getClass, getName: () => undefined } }, references);
  }

  #write(value: unknown, name: string, leaves: ((value: object) => unknown) | undefined): ValueWriter {
    const context = this.#context;
    const { sendLimits, resolver, exposeStacks, autoRemote, maskError, fetchCodec, peerFetches, peerResizes } = context;
    const getName = (type: AnyClass): string | undefined => {
      const known = resolver.getName(type) ?? valueClasses.get(type)?.name;
      if (known !== undefined) this.classes.set(known, type);
      return known;
    };
    const writer = new ValueWriter([0], {
      sendLimits,
      exposeStacks,
      autoRemote,
      maskError,
      fetchCodec,
      peerFetches,
      peerResizes,
      resolver: { getName, getClass: () => undefined },
      isReference: (object, plain) => context.isReference(object, plain) || Boolean(leaves?.(object)),
      unwrap: (object) => context.unwrap(object),
    });
    return writer.write(value, name).finish();
  }
}
