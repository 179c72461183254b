import { watchables } from "./stream-watchers.js";

/**
 * Tells the sender of a stream that this side will open it again in its next session. A server with `drainStreams`
 * then does not wait for it while closing. Does nothing for a stream that did not come from a peer.
 */
export function willReopen(stream: object): void {
  watchables.get(stream)?.willReopen?.();
}
