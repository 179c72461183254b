import { decodeItem, encodeItem } from "./codec.js";
import { scan } from "./scan.js";
import type { Budget, Token } from "./tokens.js";

export type Frame = (Token | Token[])[];

/** The result may be a view of a buffer that also holds other connections' frames. Its bytes never change. */
export const encode: (frame: Frame) => Uint8Array = encodeItem;

/** Byte strings in the result are views of the input. */
export function decode(bytes: Uint8Array, budget: Budget): Frame {
  budget.items -= scan(bytes, budget.items);
  return decodeItem(bytes) as Frame;
}

/** A plain copy with a buffer of its own; `slice` on a Buffer makes a view. */
export function copyBytes(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes);
}
