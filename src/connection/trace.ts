// Nothing here is given a handshake or a call's metadata, which is where credentials travel.
import { RMIConfigurationError, messageOf } from "../errors.js";
import { isByReference } from "../objects/remote-object.js";
import type { RMIInterceptor } from "./options.js";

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
export function printTrace(text: string): void {
  const line = text
    .slice(0, 1000)
    .replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
  console.error("%s", `farcall ${line}`);
}

/** A short view of a value. It runs no getter. */
export function preview(value: unknown, depth = 0): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 80));
  if (typeof value === "bigint") return BigInt.asIntN(256, value) === value ? `${value}n` : "<BigInt>";
  if (Object(value) !== value) return String(value);
  const object = value as object;
  if (isByReference(object)) return "<reference>";
  if (object instanceof Error) return `${object.name}: ${messageOf(object)}`;
  const tag = Object.prototype.toString.call(object).slice(8, -1);
  const isArray = Array.isArray(object);
  if (depth > 2 || (!isArray && tag !== "Object")) return `<${tag}>`;
  const keys = Object.keys(isArray ? object.slice(0, 9) : object).slice(0, 9);
  const parts = keys.map((key, index) => {
    if (index === 8) return "…";
    return (isArray ? "" : `${key}: `) + preview(Object.getOwnPropertyDescriptor(object, key)!.value, depth + 1);
  });
  return isArray ? `[${parts.join(", ")}]` : `{${parts.join(", ")}}`;
}

export function tracing(
  there: string,
  back: string,
  withValues: boolean,
  print: (text: string) => void,
): RMIInterceptor {
  return (call, next) => {
    const { method, args } = call;
    print(`${there} ${method}(${withValues ? preview(args, -1).slice(1, -1) : args.length ? "…" : ""})`);
    const result = next();
    if (call.oneWay) return result;
    result.then(
      (value) => print(`${back} ${method} returned${withValues ? ` ${preview(value)}` : ""}`),
      (error: unknown) => print(`${back} ${method} threw${withValues ? ` ${preview(error)}` : ""}`),
    );
    return result;
  };
}
