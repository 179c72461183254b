import type { SessionSettings } from "../session/settings.js";
import type { Features } from "./features.js";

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
