import { RMITransferError, failureClassOf, messageOf, type Outcome, type RMIError } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { KiB, limitError } from "../base/limits.js";
import { toWellFormed } from "../base/text.js";
import { FAIL, RETURN } from "../link/protocol.js";
import { ValueWriter } from "../values/writer.js";
import { bareReply } from "./bare.js";
import type { SessionContext } from "./feature.js";
import { post } from "./outbound.js";
import type { Reply, ServedCall } from "./served-call.js";
import { dropUnsent, ignoreRejections } from "./unsent.js";

/** Returns a failure as the peer may see it: without its cause, and in `length` characters at most. */
export function publicFailure(cause: unknown, outcome: Outcome, length = 600): RMIError {
  const failure = new (failureClassOf(cause))(toWellFormed(messageOf(cause).slice(0, length)), { outcome });
  // It has no stack even with exposeStacks, because it must fit the lowest limits.
  failure.stack = "";
  return failure;
}

/** Takes the reply through the first `stages` of the call's reply stages, last to first, and then sends it. */
export function respond(
  session: SessionContext,
  call: ServedCall,
  reply: Reply,
  stages = call.replyStages?.length,
): void {
  if (stages) call.replyStages![stages - 1](reply, respond.bind(undefined, session, call, reply, stages - 1));
  else if (call.id === 0) endOneWay(session, call, reply);
  // What the value starts when it is sent, such as a generator, runs in the async context of the method.
  else if (call.asyncContext) call.asyncContext.runInAsyncScope(sendOrFail, undefined, session, call, reply);
  else sendOrFail(session, call, reply);
}

function endOneWay(session: SessionContext, call: ServedCall, { type, value }: Reply): void {
  if (type !== RETURN) session.report(value);
  // What a listener returns is often an accident of an arrow function, and is not the caller's to close.
  else if (call.method === null) ignoreRejections(session, value);
  else dropUnsent(session, value);
}

/** Every call gets a reply. One that cannot be sent is replaced by a failure, and that by a shorter one. */
function sendOrFail(session: SessionContext, call: ServedCall, reply: Reply): void {
  const { type, value } = reply;
  if (session.failure) return dropUnsent(session, value);
  try {
    send(session, call, reply);
  } catch (error) {
    dropUnsent(session, value);
    const [cause, outcome] = type === FAIL ? [value, (value as RMIError).outcome] : [error, "ran" as const];
    const fail = (length?: number): void =>
      send(session, call, Object.assign(reply, { type: FAIL, value: publicFailure(cause, outcome, length) }));
    try {
      fail();
    } catch {
      fail(150);
    }
  }
}

function send(session: SessionContext, call: ServedCall, reply: Reply): void {
  const { type, value } = reply;
  const { scope } = call.message;
  const bare = bareReply(session, type, call.id, value, scope);
  if (bare) return session.link.send((reply.sent = bare));
  const writer = new ValueWriter([type, call.id], session);
  writer.outcome = reply.outcome;
  writer.write(value, type === RETURN ? "result" : "error");
  // Delivery pauses at maxBufferedBytes, but the methods that are already running still finish.
  const { buffered } = session.link;
  const { maxBufferedBytes } = session.sendLimits;
  if (type !== FAIL && writer.leastSize > KiB) {
    if (buffered > 2 * maxBufferedBytes) throw limitError("maxBufferedBytes", buffered, maxBufferedBytes);
    const refusal = session.account.refusal(writer.leastSize);
    if (refusal) throw refusal;
  }
  post(session, writer, scope, call);
  reply.sent = writer;
}

/** A sender awaits a value with a `then` method. Here it would take over the call's promise, and might never settle. */
export function notThenable(value: unknown): unknown {
  if (!isThenable(value)) return value;
  throw new RMITransferError("a result cannot have a `then` method");
}
