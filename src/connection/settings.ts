import { missingFeature } from "../base/errors.js";
import type { RoomFeature } from "../calls/seams.js";
import type { liveValuesFeature } from "../features/streams/index.js";
import type { observabilityFeature } from "../features/observability/index.js";
import type { pipeliningFeature } from "../features/pipelining/index.js";
import type { SessionSettings } from "../session/settings.js";
import type { heldCallsFeature } from "./holder.js";

/** @internal Those of one connection. */
export interface Features {
  readonly liveValues?: typeof liveValuesFeature;
  readonly pipelining?: typeof pipeliningFeature;
  readonly scopes?: RoomFeature<"scopes">;
  readonly observability?: typeof observabilityFeature;
  readonly heldCalls?: typeof heldCallsFeature;
}

/** @internal */
export function need<Name extends keyof Features>(features: Features, name: Name): NonNullable<Features[Name]> {
  const feature = features[name];
  if (!feature) throw missingFeature(name);
  return feature;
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
  readonly features: Features;
}
