import { abortWith, onAbort } from "../base/abort.js";
import { extended } from "../base/records.js";
import type { Call, CallResult, Send } from "../objects/references.js";
import { forCaller } from "./caller-stack.js";

/** Sends a call that this signal cancels too, beside any signal of its own. */
export function sendWithSignal(call: Call, signal: AbortSignal | undefined, next: Send): CallResult {
  const own = call.options.signal;
  const send = (chosen: AbortSignal): CallResult =>
    next({ ...call, options: extended(call.options, { signal: chosen }) });
  if (!signal || signal === own || own?.aborted) return next(call);
  if (!own || signal.aborted) return send(signal);
  // Not every supported browser has AbortSignal.any.
  const both = new AbortController();
  const removers = [own, signal].map((one) => onAbort(one, (reason) => abortWith(both, reason)));
  const stopListening = (): void => removers.forEach((remove) => remove());
  const result = send(both.signal);
  if (!result) stopListening();
  return result && forCaller(result.finally(stopListening));
}
