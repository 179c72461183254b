import { missingFeature } from "../base/errors.js";
import type { Feature } from "../calls/feature.js";
import type { SessionSettings } from "../calls/settings.js";
import type { Constructible } from "../features/scopes/operations.js";

/** @internal Returns the feature of that name, or throws an error that says how to add it. */
export function need<Kind>(features: readonly Feature[], name: string): Kind {
  const feature = features.find((candidate) => candidate.name === name);
  if (!feature) throw missingFeature(name);
  return feature as Kind;
}

export interface Reconnect {
  /** Milliseconds for which a session outlives its socket. The lower of the two ends' values holds. Default: 30,000. */
  resumeWindow: number;
  /** The first and the longest delay between attempts; each is jittered down to half. Defaults: 100 and 10,000. */
  minDelay: number;
  maxDelay: number;
  /** Milliseconds for which a client's call on a root, a variable or a kept proxy waits for the next session. Default: 0. */
  holdCalls?: number;
}

/** @internal Options that are checked, with their defaults filled in. */
export interface Settings extends SessionSettings {
  readonly root?: object;
  readonly name: string;
  reconnect: false | Required<Reconnect>;
  readonly collectStatistics?: boolean;
  readonly traceLevel?: number;
  readonly version?: string;
  readonly constructible?: Constructible;
  readonly drainStreams?: boolean;
  /** Those that were given, and those that stand for options such as `interceptors`. */
  readonly features: readonly Feature[];
}
