// The features of the platform that some runtimes lack.
import { RMIConfigurationError, RMITransferError } from "./errors.js";
import { globalClass } from "./kinds.js";

// WebKit has neither symbol, and compilers fall back on these.
export const DISPOSE: typeof Symbol.dispose = Symbol.dispose ?? (Symbol.for("Symbol.dispose") as never);
export const ASYNC_DISPOSE: typeof Symbol.asyncDispose =
  Symbol.asyncDispose ?? (Symbol.for("Symbol.asyncDispose") as never);

/** The global class for a value that has arrived. If the runtime lacks it, only that value fails. */
export function platformClass<Class = new (...args: unknown[]) => object>(name: string): Class {
  const type = globalClass(name);
  if (!type) throw new RMITransferError(`the receiver's runtime has no ${name}`);
  return type as Class;
}

export type Weak<T> = { deref(): T | undefined };

/** Where there is no WeakRef, it holds its target strongly. */
export function weakly<T extends object>(target: T): Weak<T> {
  return typeof WeakRef === "function" ? new WeakRef(target) : { deref: () => target };
}

/** 128 random bits, as text. */
export function randomId(): string {
  if (!globalThis.crypto)
    throw new RMIConfigurationError("This needs crypto.getRandomValues. Install a polyfill for it");
  const words = crypto.getRandomValues(new Uint32Array(4));
  return Array.from(words, (word) => word.toString(16).padStart(8, "0")).join("");
}

/** A plain copy with a buffer of its own; `slice` on a Buffer makes a view. */
export function copyBytes(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes);
}
