import { RMITransferError, failureClassOf, messageOf, type Outcome, type RMIError } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { KiB, limitError } from "../base/limits.js";
import { FAIL, RETURN } from "../link/protocol.js";
import { ValueWriter } from "../values/writer.js";
import { bareReply } from "./bare.js";
import { post } from "./outbound.js";
import type { ServedCall } from "./served-call.js";
import { dropUnsent } from "./unsent.js";

/** A failure as the peer may see it: without its cause, and in `length` characters at most. */
export function publicFailure(cause: unknown, outcome: Outcome, length: number): RMIError {
  const failure = new (failureClassOf(cause))(messageOf(cause).slice(0, length).toWellFormed(), { outcome });
  // Even with exposeStacks: it must fit the lowest limits.
  failure.stack = "";
  return failure;
}

function send(call: ServedCall, type: number, value: unknown): void {
  const { context } = call;
  const bare = call.kept ? undefined : bareReply(context, type, call.id, value, call.message.scope);
  if (bare) return context.link.send(bare);
  const writer = new ValueWriter([type, call.id], context).write(value, type === RETURN ? "result" : "error");
  // Dispatch pauses at the limit, but the methods that are already running still finish.
  const { buffered } = context.link;
  const { maxBufferedBytes } = context.sendLimits;
  if (type !== FAIL && writer.leastSize > KiB) {
    if (buffered > 2 * maxBufferedBytes) throw limitError("maxBufferedBytes", buffered, maxBufferedBytes);
    const refusal = context.account.refusal(writer.leastSize);
    if (refusal) throw refusal;
  }
  post(context, writer, call.message.scope, call);
  call.kept?.settle(type, value, writer);
}

/** The streams in it start in the async context of the call's method. */
export function reply(call: ServedCall, type: number, value: unknown): void {
  if (call.asyncContext) call.asyncContext.runInAsyncScope(sendOrFail, undefined, call, type, value);
  else sendOrFail(call, type, value);
}

/** Every call gets a reply: one that cannot travel is replaced by a failure, and that by a shorter one. */
function sendOrFail(call: ServedCall, type: number, value: unknown): void {
  const { context } = call;
  if (context.failure) {
    // The calls that wait for this one must end too, or their targets would stay in use.
    call.kept?.settle(FAIL, context.failure);
    return dropUnsent(context, value);
  }
  try {
    send(call, type, value);
  } catch (error) {
    dropUnsent(context, value);
    const [cause, outcome] = type === FAIL ? [value, (value as RMIError).outcome] : [error, "ran" as const];
    try {
      send(call, FAIL, publicFailure(cause, outcome, 600));
    } catch {
      send(call, FAIL, publicFailure(cause, outcome, 150));
    }
  }
}

/** A sender awaits such a value. Here it would take over the promise that it resolves, which might never settle. */
export function notThenable(value: unknown): unknown {
  if (!isThenable(value)) return value;
  throw new RMITransferError("a result cannot have a `then` method");
}
