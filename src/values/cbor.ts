// The only importer of cbor-x. This entry neither probes `new Function`, which a Content-Security-Policy reports, nor
// loads a native add-on.
import { Encoder } from "cbor-x/index-no-eval";
import { KiB } from "../limits.js";
import { scan } from "./scan.js";
import type { Budget, Token } from "./tokens.js";

export type Frame = (Token | Token[])[];

const SLAB_BYTES = 64 * KiB;
// Its declarations lack one of these options and one method.
const options = { useRecords: false, tagUint8Array: false, int64AsNumber: true };
const codec = new Encoder(options) as Encoder & { useBuffer(slab: Uint8Array): void };

/** The result is a view of a slab that also holds other connections' frames. Its bytes are never overwritten. */
export function encode(frame: Frame): Uint8Array {
  const bytes: Uint8Array = codec.encode(frame);
  // cbor-x would keep a slab that one large frame grew, and each small frame kept for replay would pin all of it.
  if (bytes.length > SLAB_BYTES / 2) {
    codec.useBuffer(globalThis.Buffer?.allocUnsafeSlow(SLAB_BYTES) ?? new Uint8Array(SLAB_BYTES));
  }
  return bytes;
}

/** Byte strings in the result are views of the input. */
export function decode(bytes: Uint8Array, budget: Budget): Frame {
  budget.items -= scan(bytes, budget.items);
  return codec.decode(bytes) as Frame;
}

/** A plain copy with a buffer of its own; `slice` on a Buffer makes a view. */
export function copyBytes(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes);
}
