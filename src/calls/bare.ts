// A fast path. A value is "bare" if it is its own token: a count, a boolean, short text, null or undefined. A message
// that has only such values, or one whose tokens are known in advance, needs neither a writer nor a reader.
import { floors } from "../base/limits.js";
import { isWellFormed } from "../base/text.js";
import { CALL, EXPORTED, entryCost } from "../link/protocol.js";
import { plainMessage, type Message } from "../link/sender.js";
import { handleOf, type MethodKey, type Scope } from "../objects/references.js";
import { BY_REFERENCE, PreEncoded } from "../values/classes.js";
import type { Written } from "../values/snapshot.js";
import { BYTES_COST, PRE_ENCODED, REFERENCE, SPECIAL, SPECIAL_COST, code, type Token } from "../values/tokens.js";
import type { SessionContext } from "./feature.js";

const FIRST_REFERENCE = code(SPECIAL, REFERENCE);
const MAX_TEXT = 64;
const MAX_ARGUMENTS = 16;
/** The most that `weighValues` returns for a bare value. */
export const BARE_WEIGHT = 32 + 2 * MAX_TEXT;

/** Whether the value is its own token. A reply with one such value is within the lowest limits. */
export function isBare(value: unknown): value is string | number | boolean | null | undefined {
  if (typeof value === "number") return value >>> 0 === value && 1 / value > 0;
  if (typeof value !== "string") return value === undefined || value === null || typeof value === "boolean";
  return value.length <= MAX_TEXT && value.charCodeAt(0) !== 0xfeff && isWellFormed(value);
}

/** Returns a CALL, if its values are bare and it is within the lowest limits. The last `count` values are arguments. */
export function bareCall(
  target: Token,
  method: MethodKey,
  flags: number,
  count: number,
  values: readonly unknown[],
): Message | undefined {
  const { length } = values;
  if (length > MAX_ARGUMENTS) return undefined;
  if (length === 1 && !flags && values[0] instanceof PreEncoded) return preEncodedCall(target, method, values[0]);
  const tokens = new Array<Token>(7 + length);
  for (let index = 0; index < length; index++) {
    const value = values[index];
    if (!isBare(value)) return undefined;
    tokens[6 + index] = value;
  }
  tokens[0] = CALL;
  tokens[2] = target;
  tokens[3] = method;
  tokens[4] = flags;
  tokens[5] = count;
  // The call's id, and the length of its reference table.
  tokens[1] = tokens[6 + length] = 0;
  const message = plainMessage(tokens);
  return message.size <= floors.maxMessageBytes ? message : undefined;
}

/** A broadcast makes such a call for each receiver. */
function preEncodedCall(target: Token, method: MethodKey, value: PreEncoded): Message | undefined {
  const { bytes, depth } = value;
  const { tokens, size: plainSize } = plainMessage([
    CALL,
    0,
    target,
    method,
    0,
    1,
    code(SPECIAL, PRE_ENCODED),
    bytes,
    0,
  ]);
  const size = plainSize + bytes.length;
  const items = tokens.length + SPECIAL_COST[PRE_ENCODED] + BYTES_COST + value.items;
  const fits = size <= floors.maxMessageBytes && items <= floors.maxItems && depth <= floors.maxDepth;
  return fits ? { tokens, size, items, bulky: false } : undefined;
}

/** A reply of a bare value, or of a remote object of this side's that needs no plan. That is then counted as sent. */
export function bareReply(
  session: SessionContext,
  type: number,
  id: number,
  value: unknown,
  scope: Scope,
): Written | undefined {
  if (isBare(value)) return plainMessage([type, id, value, 0]);
  const isOwn = typeof value === "object" && BY_REFERENCE in value && !handleOf(value) && value !== session.root;
  const entry = isOwn && !scope.closed && session.exports.offer(value, scope);
  if (!entry) return undefined;
  const { tokens, size, items } = plainMessage([type, id, FIRST_REFERENCE, 0, EXPORTED, entry[0], entry[1], 3]);
  return { tokens, size, items: items + entryCost(EXPORTED), bulky: false, references: [value] };
}

/** The `count` values from `start` on, if they are few and bare, and only an empty reference table follows them. */
export function bareValues(tokens: readonly Token[], start: number, count: number): unknown[] | undefined {
  if (count > MAX_ARGUMENTS || start + count + 1 !== tokens.length) return undefined;
  const values = new Array<unknown>(count);
  for (let index = 0; index < count; index++) if (!isBare((values[index] = tokens[start + index]))) return undefined;
  return values;
}
