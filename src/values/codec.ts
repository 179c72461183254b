// The only importer of cbor-x. This entry neither probes `new Function`, which a Content-Security-Policy reports, nor
// loads a native add-on. For pages, the `browser` field of package.json puts page-codec.ts in this file's place.
import { Decoder } from "cbor-x/index-no-eval";
import { decodePlain } from "./plain-frames.js";
import { scan } from "./scan.js";
import type { Budget, Frame } from "./tokens.js";

export { encodeItem } from "./encoder.js";

// Its declarations lack one of these options.
const options = { useRecords: false, int64AsNumber: true };
const codec = new Decoder(options);

/** Only for bytes that have passed the scan. */
export function decodeItem(bytes: Uint8Array): unknown {
  return codec.decode(bytes);
}

export function decodeFrame(bytes: Uint8Array, budget: Budget): Frame {
  const plain = decodePlain(bytes, budget);
  if (plain) return plain;
  budget.items -= scan(bytes, budget.items);
  return decodeItem(bytes) as Frame;
}

export function toUtf16(text: string): Uint8Array {
  return Buffer.from(text, "utf16le");
}

/** Keeps lone surrogates, which TextDecoder would replace. */
export function fromUtf16(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("utf16le");
}
