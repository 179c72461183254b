// Cap'n Web awaiting each call, as the farcall contender does.
import * as capnweb from "./capnweb.mjs";

export const { serve } = capnweb;

export const connect = (url) => capnweb.connect(url, { pipelined: false });
