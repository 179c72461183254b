import { RMIConfigurationError } from "../base/errors.js";
import type { Feature as InnerFeature } from "../calls/feature.js";
import { observabilityFeature } from "../features/observability/index.js";
import { pipeliningFeature } from "../features/pipelining/index.js";
import { liveValuesFeature, streamsFeature } from "../features/streams/index.js";
import { withStandIns } from "./missing-features.js";
import { heldCallsFeature } from "./retry-queue.js";
import { scopesFeature } from "./scopes.js";

declare const FEATURE: unique symbol;

/** A part of farcall that `connect` from "farcall/core" leaves out, unless it is among its `features`. */
export interface Feature {
  readonly [FEATURE]: true;
}

/** Streams, promises and signals, as arguments and in results. */
export const streams = streamsFeature as unknown as Feature;
/** Streams, promises, signals, blobs and the Fetch types, as arguments and in results. */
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
export const allFeatures: readonly InnerFeature[] = [
  liveValuesFeature,
  pipeliningFeature,
  scopesFeature,
  observabilityFeature,
  heldCallsFeature,
];

/** @internal Returns the list with that feature in the place of the one that has its name. */
export function replacing(features: readonly InnerFeature[], feature: InnerFeature): InnerFeature[] {
  return features.map((old) => (old.name === feature.name ? feature : old));
}

/** @internal Checks the `features` option. */
export function toFeatures(list: readonly Feature[] = []): InnerFeature[] {
  const features = list as unknown as InnerFeature[];
  if (!Array.isArray(list) || features.some((feature) => typeof feature !== "object" || !feature?.name)) {
    throw new RMIConfigurationError('features must be an array of those that "farcall/core" exports');
  }
  return withStandIns(features);
}
