// The only importer of cbor-x. This entry point of cbor-x neither probes `new Function`, which a Content-Security-Policy reports, nor
// loads a native add-on. It is `#codec`, except in pages, which get page-codec.ts.
import { Decoder } from "cbor-x/index-no-eval";
import { decodePlain } from "./plain-frames.js";
import { scan } from "./scan.js";
import { fromInt64, type Budget, type Frame } from "./tokens.js";

export { capture, recycle, withhold } from "./byte-pool.js";
export { encode } from "./encoder.js";

// Its declarations lack one of these options.
const options = { useRecords: false, int64AsNumber: true };
const codec = new Decoder(options);
/** This one returns a BigInt for each integer of 64 bits. farcall sends none, but a peer in another language may. */
const exactCodec = new Decoder({ useRecords: false });

function narrowIntegers(item: unknown): unknown {
  return Array.isArray(item) ? item.map(narrowIntegers) : typeof item === "bigint" ? fromInt64(item) : item;
}

/** The bytes must have passed `scan`. */
export function decodeItem(bytes: Uint8Array): unknown {
  return codec.decode(bytes);
}

/** Checks a peer's bytes, and charges the budget. Byte strings in the result are views of the input. */
export function decode(bytes: Uint8Array, budget: Budget): Frame {
  const plain = decodePlain(bytes, budget);
  if (plain) return plain;
  let hasInt64 = false;
  budget.items -= scan(bytes, budget.items, () => (hasInt64 = true));
  return (hasInt64 ? narrowIntegers(exactCodec.decode(bytes)) : decodeItem(bytes)) as Frame;
}

export function toUtf16(text: string): Uint8Array {
  return Buffer.from(text, "utf16le");
}

/** Keeps lone surrogates, which TextDecoder would replace. */
export function fromUtf16(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("utf16le");
}
