import { RMIConfigurationError, handled } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import { DeferredCall, isSingleUse } from "../../calls/deferred-call.js";
import { failureOf, notSent } from "../../calls/failures.js";
import { expectParentheses } from "../../features/stubs/decorators.js";
import { recording, type RMIMethodDecorator } from "../../features/stubs/metadata.js";
import type { Invoke } from "../../objects/contracts.js";
import { createView } from "../../objects/proxy.js";
import { OPTIONS, handleOf, type Proxied } from "../../objects/references.js";
import { endpointOf } from "../endpoint.js";
import { startKeeping } from "./keep-function.js";
import { KeepScheduler } from "./scheduler.js";

function keeping(call: Invoke, name: string): Invoke {
  return (self, args) => {
    const handle = handleOf(self)!;
    const endpoint = endpointOf(handle.scope.host);
    if (!endpoint && handle.scope.host.owner.waitsForSessions) {
      return notSent(name, new RMIConfigurationError("@RMIKeep needs one connection. Call it on a member's own root"));
    }
    // The call is not kept if its proxy ends with the session, or if a keep function makes it and so will repeat it.
    if (!handle.lasting || !endpoint || endpoint.finished || KeepScheduler.of(endpoint).starting)
      return call(self, args);
    const isOneWay = (self as Proxied)[OPTIONS]?.oneWay;
    const values = new DeferredCall({ handle, self, method: name, args, options: {} });
    try {
      if (values.capture().references.some(isSingleUse))
        throw new RMIConfigurationError("@RMIKeep cannot send a stream again");
    } catch (error) {
      const failure = failureOf(name, error, "not-run");
      if (!isOneWay) return handled(Promise.reject(failure));
      endpoint.report(failure);
      return undefined;
    }
    let target: object | undefined;
    const run = (): unknown => {
      // A view's signal, and its place in a pipeline, are for the first call alone.
      const view = target ?? self;
      target ??= createView(self, { signal: undefined, stage: undefined, since: undefined });
      return call(view, values.copy().args);
    };
    const kept = startKeeping(endpoint, run, {
      signal: values.references.find((reference) => liveKindOf(reference) === "signal") as AbortSignal | undefined,
      firstSignal: (self as Proxied)[OPTIONS]?.signal,
      // If the target is dead, the program has released it or has already been told why.
      onError: (error) => handle.unavailable ?? endpoint.report(error),
    });
    return isOneWay ? undefined : kept;
  };
}

/** Each call of the method is kept, as by `keep`, with the arguments as they were. Aborting a signal among them ends that. */
export function RMIKeep(): RMIMethodDecorator {
  expectParentheses("RMIKeep", arguments.length);
  return recording("RMIKeep", { keep: keeping });
}
