import type { Handle } from "../objects/references.js";
import type { WriteContext } from "../values/writer.js";
import type { CallSettings } from "./context.js";

/** A session, as a feature sees it while it prepares a call. */
export interface CallerPort extends WriteContext {
  /** Whether the peer replays a MAP. */
  readonly peerMaps: boolean;
  readonly owner: { readonly options: Pick<CallSettings, "timeout"> };
}

/** That of the session which a proxy's calls go to now. */
export function portOf(handle: Handle): CallerPort {
  return handle.scope.host as unknown as CallerPort;
}
