import { liveKindOf } from "../calls/live-kinds.js";
import { expectOfPeer } from "../errors.js";
import { defaultLimits, resolveLimits, type Limits } from "../limits.js";
import { isByReference } from "../objects/remote-object.js";
import { defaultClassResolver } from "../stubs/resolvers.js";
import { copyBytes, decode, encode } from "../values/cbor.js";
import { PreEncoded, type ClassResolver } from "../values/classes.js";
import { ValueReader } from "../values/reader.js";
import { ValueWriter, type WriteContext } from "../values/writer.js";

export interface EncodingOptions {
  resolver?: ClassResolver;
  limits?: Partial<Limits>;
}

/** The first token of an encoded value. */
const FORMAT = 1;

const byValue: WriteContext = {
  limits: defaultLimits,
  resolver: defaultClassResolver,
  exposeStacks: false,
  autoRemote: false,
  byValueOnly: true,
  isReference: (value, plain) =>
    isByReference(value, plain) || (plain ? Symbol.asyncIterator in value : liveKindOf(value) !== undefined),
  unwrap: (value) => value,
};

function contextFor(options: EncodingOptions | undefined): WriteContext {
  if (!options) return byValue;
  return { ...byValue, limits: resolveLimits(options.limits), resolver: options.resolver ?? defaultClassResolver };
}

/** Encodes a by-value message once, for many sends or calls. Throws if it holds a reference. */
export function preEncode<T>(value: T | PreEncoded<T>, options?: EncodingOptions): PreEncoded<T> {
  if (value instanceof PreEncoded) return value;
  const writer = new ValueWriter([FORMAT], contextFor(options)).write(value, "value").finish();
  return new PreEncoded(copyBytes(encode([writer.tokens])), writer.items, writer.deepest);
}

/** @internal The value in the bytes of a PreEncoded, which may come from anywhere. */
export function decodeValue(bytes: Uint8Array, options?: EncodingOptions): unknown {
  const context = contextFor(options);
  const budget = { items: context.limits.maxItems };
  const [tokens] = decode(bytes, budget);
  expectOfPeer(Array.isArray(tokens) && tokens[0] === FORMAT, "encoded value");
  return new ValueReader(tokens, 1, context, budget).read();
}
