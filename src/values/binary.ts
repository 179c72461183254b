// ArrayBuffer, DataView and the typed arrays.
import { shared } from "../base/copies.js";
import { RMITransferError } from "../base/errors.js";
import { copyBytes, platformClass } from "../base/platform.js";
import { BULK_BYTES } from "./tokens.js";

/** The values that `transfer` has marked, each with the function that returns its token without copying. */
export const lenders = shared("lenders.1", new WeakMap<object, (bytes: Uint8Array) => Uint8Array>());
/** The buffers behind those tokens, each with the only token that may move the buffer, if there is one. */
export const loans = /* @__PURE__ */ shared("loans.1", /* @__PURE__ */ new WeakMap<object, Uint8Array | undefined>());

export function isBinaryType(name: string): boolean {
  return /^(ArrayBuffer|DataView|(Uint8Clamped|(Ui|I)nt(8|16|32)|Float(16|32|64)|Big(Ui|I)nt64)Array)$/.test(name);
}

/** Returns only the bytes in view, because the rest of the buffer may be a pool that holds other users' data. */
export function bytesOf(value: ArrayBuffer | ArrayBufferView): Uint8Array {
  try {
    if (!ArrayBuffer.isView(value)) return new Uint8Array(value);
    // A typed array that is out of bounds says that it is empty, but its methods throw.
    if (value.byteLength === 0) (value as Partial<Uint8Array>).at?.(0);
    return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  } catch (cause) {
    throw new RMITransferError("its buffer is detached, or has shrunk from under it", { cause });
  }
}

/** Bytes that were sent outside the CBOR have their own buffer. Others are views of a frame, and are copied to hide it. */
export function ownBytes(bytes: Uint8Array): Uint8Array {
  const owned = bytes.length >= BULK_BYTES && bytes.length === bytes.buffer.byteLength;
  return owned ? new Uint8Array(bytes.buffer) : copyBytes(bytes);
}

export function toResizable(bytes: Uint8Array, maxByteLength: number): ArrayBuffer {
  const buffer = new (ArrayBuffer as new (size: number, options: object) => ArrayBuffer)(bytes.length, {
    maxByteLength,
  });
  new Uint8Array(buffer).set(bytes);
  return buffer;
}

export function toBinary(name: string, bytes: Uint8Array): object {
  const { buffer } = ownBytes(bytes);
  return name === "ArrayBuffer" ? buffer : new (platformClass(name))(buffer);
}
