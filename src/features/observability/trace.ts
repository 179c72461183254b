// Nothing here is given a handshake or a call's metadata, which is where credentials travel.
import { RMIConfigurationError, messageOf } from "../../base/errors.js";
import { isError, tagOf } from "../../base/kinds.js";
import { isByReference } from "../../objects/remote-object.js";

/** Changes of state, and errors that have no caller. */
export const TRACE_EVENTS = 1;
/** Calls and their ends. */
export const TRACE_CALLS = 2;
/** Their arguments and results too. */
export const TRACE_VALUES = 3;
/** The protocol's other messages too. */
export const TRACE_MESSAGES = 4;

export function checkTraceLevel(level: number): number {
  if (Number.isInteger(level) && level >= 0 && level <= TRACE_MESSAGES) return level;
  throw new RMIConfigurationError("traceLevel must be a whole number from 0 to 4");
}

export function defaultTraceLevel(): number {
  try {
    return checkTraceLevel(Number(globalThis.process?.env.FARCALL_TRACE ?? 0));
  } catch {
    // Deno throws without permission to read the environment.
    return 0;
  }
}

/** One line, whatever a peer put in the text: no control character reaches the terminal. */
export function printable(text: string): string {
  return text
    .slice(0, 1000)
    .replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
}

export function printTrace(text: string): void {
  console.error("%s", `farcall ${printable(text)}`);
}

const SECRET_KEY = /pass(word|phrase)|secret|token|credential|authorization|cookie|api.?key/i;

function previewObject(object: object, depth: number): string {
  if (isByReference(object)) return "<reference>";
  if (isError(object)) return `${object.name}: ${messageOf(object)}`;
  const tag = tagOf(object);
  const isArray = Array.isArray(object);
  if (depth > 2 || (!isArray && tag !== "Object")) return `<${tag}>`;
  const keys = Object.keys(isArray ? object.slice(0, 9) : object).slice(0, 9);
  const parts = keys.map((key, index) => {
    if (index === 8) return "…";
    const field = Object.getOwnPropertyDescriptor(object, key)!;
    const text = SECRET_KEY.test(key) ? "<hidden>" : "get" in field ? "<getter>" : preview(field.value, depth + 1);
    return isArray ? text : `${key}: ${text}`;
  });
  return isArray ? `[${parts.join(", ")}]` : `{${parts.join(", ")}}`;
}

/** A short view of a value. It runs no getter of a field, and never throws. */
export function preview(value: unknown, depth = 0): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 80)) + (value.length > 80 ? "…" : "");
  if (typeof value === "bigint") return BigInt.asIntN(256, value) === value ? `${value}n` : "<BigInt>";
  if (Object(value) !== value) return String(value);
  try {
    return previewObject(value as object, depth);
  } catch {
    // Such as a peer's error whose name is an object.
    return "<unprintable>";
  }
}
