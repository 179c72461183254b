// A call goes down a chain of stages. Each stage does its work and passes the call on with `next`, or answers it itself.
import { abortReason } from "../base/abort.js";
import { handled } from "../base/errors.js";
import type { Send } from "../objects/references.js";
import type { CallOwner, Feature } from "./feature.js";
import { invoke } from "./invocation.js";
import type { Serve } from "./served-call.js";

/** The session is looked up last, because a proxy may be bound to a new one while its call waits in a stage. */
const transmit: Send = (call) => call.handle.scope.host.outgoing.transmit(call);

const endOfSend: Send = (call) => {
  const { signal, stage } = call.options;
  if (signal?.aborted) return handled(Promise.reject(abortReason(signal)));
  return stage ? stage.send(call, transmit) : transmit(call);
};

const endOfServe: Serve = (call) => (call.callee.stage ? call.callee.stage(call, invoke) : invoke(call));

export function composeChains(features: readonly Feature[]): CallOwner["chains"] {
  let send = endOfSend;
  let resend = send;
  let serve = endOfServe;
  for (const feature of [...features].sort((a, b) => (a.rank ?? 0) - (b.rank ?? 0)).reverse()) {
    const [nextSend, nextServe] = [send, serve];
    if (feature.send) send = (call) => feature.send!(call, nextSend);
    if (feature.serve) serve = (call) => feature.serve!(call, nextServe);
    if ((feature.rank ?? 0) >= 0) resend = send;
  }
  return { send, resend, serve };
}
