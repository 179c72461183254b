import { shared } from "./copies.js";

/** The receiving end of each stream that came from a peer, by the object that the program was given. */
export const receivedStreams = /* @__PURE__ */ shared(
  "receivedStreams.1",
  /* @__PURE__ */ new WeakMap<object, { willReopen(): void }>(),
);

/**
 * Tells the sender of a stream that this side will open it again in its next session. A server with `drainStreams`
 * then does not wait for it while closing. Does nothing for a stream that did not come from a peer.
 */
export function willReopen(stream: object): void {
  receivedStreams.get(stream)?.willReopen();
}
