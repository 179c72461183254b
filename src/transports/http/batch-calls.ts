// The calls of one tick may go out in several requests. This module finds the calls that must stay together, and
// renumbers them, because each request is a session of its own on the server.
import { expectOfPeer } from "../../base/errors.js";
import { ID } from "../../calls/call-message.js";
import { PIPED, RECEIVERS_OWN, REPEATED, SENDERS_ROOT } from "../../link/protocol.js";
import type { Message } from "../../link/sender.js";
import { isCount, type Token } from "../../values/tokens.js";
import type { Caller } from "./callers.js";

/** The position of the target in a CALL. A negative number there is the id of an earlier call. */
const TARGET = 2;

/** A call that has been encoded. */
export interface BatchedCall {
  /** Its id in the client's session, or 0 for a one-way call. */
  readonly id: number;
  /** Its place among the calls of the tick. */
  readonly index: number;
  readonly message: Message;
  readonly caller: Caller;
  /** The earlier calls whose results are its target or its arguments. */
  readonly dependencies: readonly BatchedCall[];
  /** Set while its request is under way. */
  onCancel?: (() => void) | undefined;
  /** Makes the call again in a later batch, and the result of doing so. Only a call that may need it has this. */
  resend?: () => Promise<unknown>;
  resent?: Promise<unknown> | undefined;
}

/** Calls `visit` with the kind of each entry in a message's reference table, and the position of its first operand. */
export function forEachReference(tokens: readonly Token[], visit: (kind: Token, position: number) => void): void {
  const end = tokens.length - 1;
  const length = tokens[end];
  expectOfPeer(isCount(length) && length < end, "reference table");
  for (let position = end - length; position < end;) {
    const kind = tokens[position++];
    const keys = kind === PIPED ? tokens[position + 1] : 0;
    expectOfPeer(isCount(keys), "reference table");
    visit(kind, position);
    position += kind === SENDERS_ROOT ? 0 : kind === RECEIVERS_OWN || kind === REPEATED ? 1 : 2 + keys;
  }
}

/** Returns the ids of the calls that a CALL depends on. */
export function dependenciesOf(tokens: readonly Token[]): number[] {
  const target = tokens[TARGET];
  const ids = typeof target === "number" ? [-target] : [];
  forEachReference(tokens, (kind, position) => kind === PIPED && ids.push(tokens[position] as number));
  return ids;
}

/** Returns the messages of these calls, with ids that count from 1. */
export function renumber(calls: readonly BatchedCall[]): Message[] {
  const ids = new Map<Token, number>();
  let isUnchanged = true;
  return calls.map(({ id, message }) => {
    if (id) isUnchanged = ids.set(id, ids.size + 1).size === id;
    if (isUnchanged) return message;
    const { size, items, bulky } = message;
    const tokens = [...message.tokens];
    if (id) tokens[ID] = ids.size;
    if (typeof tokens[TARGET] === "number") tokens[TARGET] = -ids.get(-tokens[TARGET])!;
    forEachReference(tokens, (kind, position) => kind === PIPED && (tokens[position] = ids.get(tokens[position])));
    return { tokens, size, items, bulky };
  });
}

/** Groups the calls that depend on each other, directly or not. The groups are in the order of their first calls. */
export function dependentGroups(calls: readonly BatchedCall[]): BatchedCall[][] {
  // This is a union-find structure: each call leads to another of its group, and one call leads nowhere.
  const parents = new Map<BatchedCall, BatchedCall>();
  const rootOf = (call: BatchedCall): BatchedCall => {
    for (let parent; (parent = parents.get(call)); call = parent) parents.set(call, parents.get(parent) ?? parent);
    return call;
  };
  for (const call of calls) {
    for (const dependency of call.dependencies) {
      const [own, other] = [rootOf(call), rootOf(dependency)];
      if (own !== other) parents.set(own, other);
    }
  }
  const groups = new Map<BatchedCall, BatchedCall[]>();
  for (const call of calls) {
    const root = rootOf(call);
    if (!groups.get(root)?.push(call)) groups.set(root, [call]);
  }
  return [...groups.values()];
}

export function inOrder(groups: readonly BatchedCall[][]): BatchedCall[] {
  return groups.flat().sort((a, b) => a.index - b.index);
}

/** Divides calls into two parts, in their order and without separating dependent calls, if that is possible. */
export function halve(calls: readonly BatchedCall[]): BatchedCall[][] | undefined {
  const groups = dependentGroups(calls);
  // The cut is the one nearest to the middle that no group reaches across.
  const middle = groups.length / 2;
  let cut = 0;
  let reach = -1;
  groups.forEach((group, place) => {
    if (group[0].index > reach && Math.abs(place - middle) < Math.abs(cut - middle)) cut = place;
    reach = Math.max(reach, group.at(-1)!.index);
  });
  return cut > 0 ? [inOrder(groups.slice(0, cut)), inOrder(groups.slice(cut))] : undefined;
}
