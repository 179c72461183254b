import { RMIConfigurationError } from "../base/errors.js";
import { liveValuesFeature } from "../features/streams/index.js";
import { observabilityFeature } from "../features/observability/index.js";
import { pipeliningFeature } from "../features/pipelining/index.js";
import { heldCallsFeature } from "./holder.js";
import { scopesFeature } from "./scopes.js";
import type { Features } from "./settings.js";

declare const FEATURE: unique symbol;

/** A part of farcall that `connect` from "farcall/core" leaves out, unless it is among its `features`. */
export interface Feature {
  readonly [FEATURE]: true;
}

/** Streams, blobs, promises and signals, as arguments and in results. */
export const liveValues = liveValuesFeature as unknown as Feature;
/** `pipeline`, and serving the peer's pipelined calls in one round trip. */
export const pipelining = pipeliningFeature as unknown as Feature;
/** Scopes, context variables, mailboxes and remote construction. */
export const scopes = scopesFeature as unknown as Feature;
/** `collectStatistics` and `traceLevel`. */
export const observability = observabilityFeature as unknown as Feature;
/** `reconnect.holdCalls` and idempotent calls. `keep` works without it. */
export const heldCalls = heldCallsFeature as unknown as Feature;

/** @internal */
export const allFeatures: Features = {
  liveValues: liveValuesFeature,
  pipelining: pipeliningFeature,
  scopes: scopesFeature,
  observability: observabilityFeature,
  heldCalls: heldCallsFeature,
};

/** @internal */
export function toFeatures(list: readonly Feature[] = []): Features {
  const named = list as unknown as ({ name?: unknown } | undefined)[];
  if (!Array.isArray(list) || named.some((feature) => typeof feature !== "object" || !feature?.name)) {
    throw new RMIConfigurationError('features must be an array of those that "farcall/core" exports');
  }
  return Object.fromEntries(named.map((feature) => [feature!.name, feature])) as Features;
}
