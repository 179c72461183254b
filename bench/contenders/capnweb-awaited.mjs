// Cap'n Web awaiting each call, as the farcall contender does. It is shown for comparison; the target is not held to it.
import * as capnweb from "./capnweb.mjs";

export const { serve } = capnweb;

export const connect = (url) => capnweb.connect(url, false);
