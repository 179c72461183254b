import { isBytes, liveKindOf } from "../base/kinds.js";
import { copyBytes } from "../base/platform.js";
import { isByReference } from "../objects/remote-object.js";
import { SharedInstance, valueClasses, type AnyClass } from "../values/classes.js";
import { ValueReader, type ReadContext } from "../values/reader.js";
import { sealedClass } from "../values/sealed.js";
import type { Token } from "../values/tokens.js";
import { ValueWriter, type WriteContext } from "../values/writer.js";

function isStream(reference: object): boolean {
  const kind = !isByReference(reference) && liveKindOf(reference);
  return kind === "iterable" || kind === "readable" || kind === "writable";
}

/** A call's metadata and arguments as they were when it was made, for sending it later or again. */
export class Captured {
  /** At least its encoded size. */
  readonly size: number;
  readonly references: readonly object[];
  readonly #tokens: Token[];

  /** Takes them from a finished message, where they are the last of the `count` values from `start` on. */
  constructor(
    writer: ValueWriter,
    readonly start: number,
    readonly count: number,
    readonly argumentCount: number,
    readonly hasMetadata: boolean,
  ) {
    const { tokens } = writer;
    this.size = writer.size;
    this.references = writer.references ?? [];
    // The large byte strings of a message are used again once it is acknowledged.
    this.#tokens = writer.bulky ? tokens.map((token) => (isBytes(token) ? copyBytes(token) : token)) : tokens;
  }

  /** Throws if they cannot travel. */
  static of(context: WriteContext, args: unknown[], metadata?: object): Captured {
    const writer = new ValueWriter([], context);
    if (metadata) writer.write(metadata, "metadata");
    for (let index = 0; index < args.length; index++) writer.write(args[index], "arguments", index);
    return new Captured(writer.finish(), 0, args.length + (metadata ? 1 : 0), args.length, Boolean(metadata));
  }

  /** A stream can be sent only once. */
  get repeatable(): boolean {
    return !this.references.some(isStream);
  }

  /** Fresh copies that are sent as the originals were, with the same references in them. */
  read({ limits, resolver, fetchCodec }: ReadContext): {
    args: unknown[];
    metadata: Record<string, unknown> | undefined;
  } {
    const getClass = (name: string): AnyClass | undefined => {
      const type = resolver.getClass(name);
      return type && sealedClass(type, name);
    };
    const context = { limits, fetchCodec, resolver: { getClass, getName: () => undefined } };
    const references = this.references.map((reference) => {
      const sharesItself = valueClasses.get(reference.constructor as AnyClass)?.sharingThemselves.has(reference);
      return sharesItself && !isByReference(reference) ? new SharedInstance(reference) : reference;
    });
    const reader = new ValueReader(this.#tokens, this.start, context, { items: Infinity }, references);
    const values = Array.from({ length: this.count }, () => reader.read());
    const args = values.splice(this.count - this.argumentCount);
    return { args, metadata: this.hasMetadata ? (values.pop() as Record<string, unknown>) : undefined };
  }
}
