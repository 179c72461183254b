// The call that is being served, as seen by the code that its method runs.
import { createStorage, currentContext } from "../base/async-context.js";
import { shared } from "../base/copies.js";
import { RMIConfigurationError } from "../base/errors.js";
import type { Call, CallResult, Send } from "../objects/references.js";
import { notSent, withDeadline } from "./failures.js";
import { serving, type Serve, type ServedCall } from "./served-call.js";
import { sendWithSignal } from "./signals.js";

const NEEDS_CONTEXT = "inheritDeadline needs asyncContext: true on the connection whose call is being served";

/** What `currentCall` reads. */
export interface CallFacts extends Pick<
  ServedCall,
  "session" | "metadata" | "idempotencyKey" | "deadline" | "controller"
> {
  /** Whether the call has had its reply. What its method has started, such as a timer, still sees these facts. */
  isAnswered?: boolean;
}

/** For the option `asyncContext`. It costs nothing until a connection has that. */
export const servingStorage = shared("servingStorage.2", { calls: createStorage<CallFacts>() }).calls;

/** What the connections of this process have asked for. Without `asyncContext`, nothing shows that a call is being served. */
export const contextUse = shared("contextUse.1", { hasServer: false, needsNoWarning: false });

export function servedNow(): CallFacts | undefined {
  return serving.call ?? servingStorage?.getStore();
}

/** The store is not the call itself, since each timer that the method starts would then keep the call's message. */
export function storeCall(call: ServedCall, next: Serve): unknown {
  const { session, idempotencyKey, deadline, controller } = call;
  const facts: CallFacts = { session, idempotencyKey, deadline, controller, metadata: (call.metadata ??= {}) };
  call.aroundReply((_reply, send) => {
    facts.isAnswered = true;
    send();
  });
  return servingStorage!.run(facts, () => {
    call.asyncContext = currentContext();
    return next(call);
  });
}

/** For the option `inheritDeadline`. Work that goes on after the reply has no deadline, and an old abort does not end it. */
export function inheritDeadline(call: Call, next: Send): CallResult {
  const served = servingStorage?.getStore();
  if (serving.call && served?.controller !== serving.call.controller) {
    return notSent(call.method, new RMIConfigurationError(NEEDS_CONTEXT));
  }
  if (contextUse.hasServer && !contextUse.needsNoWarning) {
    contextUse.needsNoWarning = true;
    console.warn(`farcall: ${NEEDS_CONTEXT}`);
  }
  if (!served) return next(call);
  const { isAnswered, deadline, controller } = served;
  if (isAnswered && controller.signal.aborted) return next(call);
  return sendWithSignal(isAnswered ? call : withDeadline(call, deadline), controller.signal, next);
}
