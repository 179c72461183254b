import type { RMIError } from "../base/errors.js";
import type { Link, LinkHandler, LinkSettings } from "./link.js";

type Delivery = "send" | "sendLater" | "scheduleFlush" | "resumeDelivery" | "end" | "fail";
type Capacity = "connected" | "congested" | "congestion" | "buffered" | "unsent" | "hasSpareCapacity";

/** What carries the messages of a session: a `Link` on sockets, or one HTTP request and its response. */
export interface SessionLink extends Pick<Link, Delivery | Capacity> {
  /** How many messages have been queued, and how many of them may have reached the peer. */
  readonly sender: { readonly queued: number; readonly written: number };
  /** Why no call can be made now, if the link has a reason of its own. */
  refusal?(): RMIError | undefined;
  /** The session has answered all the calls that it was given. */
  idle?(): void;
}

/** The link of a session that starts with a handshake on a `Wire`. */
export type WiredLink = SessionLink &
  Pick<
    Link,
    "sender" | "receiver" | "stuck" | "attach" | "outputHeld" | "ended" | "sendControl" | "sayGoodbye" | "interrupt"
  >;

export type LinkFactory<Kind extends SessionLink> = (handler: LinkHandler, settings: LinkSettings) => Kind;
