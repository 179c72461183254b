// Bytes that the program has promised not to touch again.
import { capture } from "#codec";
import { RMIConfigurationError } from "../base/errors.js";
import { tagOf } from "../base/kinds.js";
import { lenders, loans } from "./binary.js";

/** Returns the token for one send. A buffer may be moved only by its first token, and only while it has no second one. */
function lend(bytes: Uint8Array): Uint8Array {
  const { buffer } = bytes;
  // Another thread may write to a shared buffer, and any view of a resizable one may shrink it.
  if (tagOf(buffer) !== "ArrayBuffer" || (buffer as { resizable?: boolean }).resizable) return capture(bytes);
  loans.set(buffer, loans.has(buffer) ? undefined : bytes);
  return bytes;
}

/**
 * Promises not to touch those bytes again, and returns them. They are then sent without a copy. Over a port, a large
 * buffer that they fill is moved, which leaves it empty here.
 */
export function transfer<T extends ArrayBuffer | ArrayBufferView>(bytes: T): T {
  if (!ArrayBuffer.isView(bytes) && tagOf(bytes) !== "ArrayBuffer") {
    throw new RMIConfigurationError("transfer() takes an ArrayBuffer, a typed array or a DataView");
  }
  lenders.set(bytes, lend);
  return bytes;
}

/** @internal Whether a token is the whole of a buffer that nothing else in this process will read. */
export function isMovable(token: Uint8Array): boolean {
  return loans.get(token.buffer) === token && token.length === token.buffer.byteLength;
}
