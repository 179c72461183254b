// Many calls and replies hold only values that are their own tokens, or one whose tokens are known in advance. They
// need neither a writer nor a reader.
import { floors } from "../base/limits.js";
import { CALL, EXPORTED, entryCost } from "../link/protocol.js";
import { plainMessage, type Message } from "../link/sender.js";
import { handleOf, type MethodKey, type Scope } from "../objects/references.js";
import { BY_REFERENCE, PreEncoded } from "../values/classes.js";
import { BYTES_COST, PRE_ENCODED, REFERENCE, SPECIAL, SPECIAL_COST, code, type Token } from "../values/tokens.js";
import type { CallContext } from "./context.js";

const FIRST_REFERENCE = code(SPECIAL, REFERENCE);
const MAX_TEXT = 64;
const MAX_ARGUMENTS = 16;
/** The most that `weighValues` gives for a bare value. */
export const BARE_WEIGHT = 32 + 2 * MAX_TEXT;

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
  if (count === 1 && args[0] instanceof PreEncoded) return preEncodedCall(target, method, args[0]);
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
  return message.size <= floors.maxMessageBytes ? message : undefined;
}

/** A topic makes such a call for each subscriber. */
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
  context: CallContext,
  type: number,
  id: number,
  value: unknown,
  scope: Scope,
): Message | undefined {
  if (isBare(value)) return plainMessage([type, id, value, 0]);
  const isOwn = typeof value === "object" && BY_REFERENCE in value && !handleOf(value) && value !== context.root;
  const entry = isOwn && !scope.closed && context.exports.offer(value, scope);
  if (!entry) return undefined;
  const { tokens, size, items } = plainMessage([type, id, FIRST_REFERENCE, 0, EXPORTED, entry[0], entry[1], 3]);
  return { tokens, size, items: items + entryCost(EXPORTED), bulky: false };
}

/** The `count` values from `start` on, if they are few and bare, and only an empty reference table follows them. */
export function bareValues(tokens: readonly Token[], start: number, count: number): unknown[] | undefined {
  if (count > MAX_ARGUMENTS || start + count + 1 !== tokens.length) return undefined;
  const values = new Array<unknown>(count);
  for (let index = 0; index < count; index++) if (!isBare((values[index] = tokens[start + index]))) return undefined;
  return values;
}
