// Many calls and replies hold only values that are their own tokens, and so need neither a writer nor a reader.
import { KiB } from "../base/limits.js";
import { CALL } from "../link/protocol.js";
import { plainMessage, type Message } from "../link/sender.js";
import type { MethodKey } from "../objects/references.js";
import type { Token } from "../values/tokens.js";

const MAX_TEXT = 64;
const MAX_ARGUMENTS = 16;

/** Whether the value is its own token. A reply with one such value is within the lowest limits. */
export function isBare(value: unknown): value is string | number | boolean | null | undefined {
  if (typeof value === "number") return value >>> 0 === value && 1 / value > 0;
  if (typeof value !== "string") return value === undefined || value === null || typeof value === "boolean";
  return value.length <= MAX_TEXT && value.charCodeAt(0) !== 0xfeff && value.isWellFormed();
}

/** A CALL without flags, if its arguments are bare and it is within the lowest limits. */
export function bareCall(target: Token, method: MethodKey, args: readonly unknown[]): Message | undefined {
  const count = args.length;
  if (count > MAX_ARGUMENTS) return undefined;
  const tokens = new Array<Token>(7 + count);
  for (let index = 0; index < count; index++) {
    const value = args[index];
    if (!isBare(value)) return undefined;
    tokens[6 + index] = value;
  }
  tokens[0] = CALL;
  tokens[2] = target;
  tokens[3] = method;
  tokens[5] = count;
  // The call's id, its flags, and the length of its reference table.
  tokens[1] = tokens[4] = tokens[6 + count] = 0;
  const message = plainMessage(tokens);
  return message.size <= KiB ? message : undefined;
}

/** The `count` values from `start` on, if they are all there and all bare. */
export function bareValues(tokens: readonly Token[], start: number, count: number): unknown[] | undefined {
  if (start + count >= tokens.length) return undefined;
  for (let index = start; index < start + count; index++) if (!isBare(tokens[index])) return undefined;
  return tokens.slice(start, start + count);
}
