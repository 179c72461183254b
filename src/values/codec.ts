// The only importer of cbor-x. This entry neither probes `new Function`, which a Content-Security-Policy reports, nor
// loads a native add-on. For pages, the `browser` field of package.json puts page-codec.ts in this file's place.
import { Encoder } from "cbor-x/index-no-eval";
import { KiB } from "../limits.js";

const SLAB_BYTES = 64 * KiB;
// Its declarations lack one of these options and one method.
const options = { useRecords: false, tagUint8Array: false, int64AsNumber: true };
const codec = new Encoder(options) as Encoder & { useBuffer(slab: Uint8Array): void };

/** The result may be a view of a slab that also holds other connections' frames. Its bytes are never overwritten. */
export function encodeItem(item: unknown[]): Uint8Array {
  const bytes: Uint8Array = codec.encode(item);
  // cbor-x would keep a slab that one large frame grew, and each small frame kept for replay would pin all of it.
  if (bytes.length > SLAB_BYTES / 2) {
    codec.useBuffer(Buffer.allocUnsafeSlow(SLAB_BYTES));
  }
  return bytes;
}

/** Only for bytes that have passed the scan. */
export function decodeItem(bytes: Uint8Array): unknown {
  return codec.decode(bytes);
}

export function toUtf16(text: string): Uint8Array {
  return Buffer.from(text, "utf16le");
}

/** Keeps lone surrogates, which TextDecoder would replace. */
export function fromUtf16(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("utf16le");
}
