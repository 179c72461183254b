import { RMIConfigurationError, handled } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import { DeferredCall, isSingleUse } from "../../calls/deferred-call.js";
import { failureOf } from "../../calls/failures.js";
import { expectParentheses } from "../../features/stubs/decorators.js";
import { recording, type RMIMethodDecorator } from "../../features/stubs/metadata.js";
import type { Invoke } from "../../objects/contracts.js";
import { createView } from "../../objects/proxy.js";
import { OPTIONS, handleOf, type Proxied } from "../../objects/references.js";
import { endpointOf } from "../endpoint.js";
import { Recipes, startRecipe } from "./recipe.js";

function keeping(call: Invoke, name: string): Invoke {
  return (self, args) => {
    const handle = handleOf(self)!;
    const endpoint = endpointOf(handle.scope.host);
    // There would be nothing to call it on again; or the recipe that makes this call will.
    if (!handle.lasting || !endpoint || endpoint.finished || Recipes.of(endpoint).starting) return call(self, args);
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
    const kept = startRecipe(endpoint, run, {
      signal: values.references.find((reference) => liveKindOf(reference) === "signal") as AbortSignal | undefined,
      firstSignal: (self as Proxied)[OPTIONS]?.signal,
      // The program has released the target, or has been told why it is dead.
      onError: (error) => handle.unavailable ?? endpoint.report(error),
    });
    return isOneWay ? undefined : kept;
  };
}

/** Each call of the method is kept, as by `keep`, with the arguments as they were. A signal among them ends that. */
export function RMIKeep(): RMIMethodDecorator {
  expectParentheses("RMIKeep", arguments.length);
  return recording("RMIKeep", { keep: keeping });
}
