export type { Frame } from "./tokens.js";

/** The result may be a view of a buffer that also holds other connections' frames. Its bytes never change. */
export { encodeItem as encode } from "./codec.js";

/** Checks a peer's bytes, and charges the budget. Byte strings in the result are views of the input. */
export { decodeFrame as decode } from "./codec.js";

/** A plain copy with a buffer of its own; `slice` on a Buffer makes a view. */
export function copyBytes(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes);
}
