// farcall without resume, to show what resume costs.
import * as farcall from "./farcall.mjs";

export const serve = (httpServer, payloads) => farcall.serve(httpServer, payloads, { reconnect: false });
export const connect = (url) => farcall.connect(url, { reconnect: false });
