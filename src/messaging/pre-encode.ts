import { decode, encode } from "#codec";
import { expectOfPeer } from "../base/errors.js";
import { tagOf } from "../base/kinds.js";
import { defaultLimits, resolveLimits, type Limits } from "../base/limits.js";
import { copyBytes } from "../base/platform.js";
import { extended } from "../base/records.js";
import { isReference } from "../objects/remote-object.js";
import { PreEncoded, type ClassResolver } from "../values/classes.js";
import { ValueReader, type ReadContext } from "../values/reader.js";
import { defaultClassResolver } from "../values/resolvers.js";
import { ValueWriter, type WriteContext } from "../values/writer.js";

export interface EncodingOptions {
  resolver?: ClassResolver;
  limits?: Partial<Limits>;
  /** @internal Is called with each error whose class is not registered, and returns what is encoded in its place. */
  maskError?: (error: Error) => Error;
}

/** The first token of an encoded value. */
const FORMAT = 1;

const byValue: WriteContext & ReadContext = {
  limits: defaultLimits,
  sendLimits: defaultLimits,
  resolver: defaultClassResolver,
  exposeStacks: false,
  autoRemote: false,
  byValueOnly: true,
  isReference,
  unwrap: (value) => value,
};

function contextFor(options: EncodingOptions | undefined): typeof byValue {
  if (!options) return byValue;
  const limits = resolveLimits(options.limits);
  const { resolver, maskError } = options;
  return extended(byValue, { limits, sendLimits: limits, resolver: resolver ?? defaultClassResolver, maskError });
}

/** Encodes a by-value message once, for many sends or calls. Throws if it holds a reference. */
export function preEncode<T>(value: T | PreEncoded<T>, options?: EncodingOptions): PreEncoded<T> {
  if (tagOf(value) === "PreEncoded") return value as PreEncoded<T>;
  const writer = new ValueWriter([FORMAT], contextFor(options)).write(value, "value").finish();
  return new PreEncoded(copyBytes(encode([writer.tokens])), writer.items, writer.deepest);
}

/** The value in the bytes of a PreEncoded, which may come from anywhere. */
export function decodeValue(bytes: Uint8Array, options?: EncodingOptions): unknown {
  const context = contextFor(options);
  const budget = { items: context.limits.maxItems };
  const [tokens] = decode(bytes, budget);
  expectOfPeer(Array.isArray(tokens) && tokens[0] === FORMAT, "encoded value");
  return new ValueReader(tokens, 1, context, budget).read();
}
