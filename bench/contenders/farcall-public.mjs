// farcall with the public profile. Each connection counts as an address of its own, as real clients would.
import * as farcall from "./farcall.mjs";

const options = { profile: "public", clientAddress: ({ socket }) => `port ${socket.remotePort}` };

export const serve = (httpServer, payloads, given) => farcall.serve(httpServer, payloads, { ...given, ...options });
export const { connect } = farcall;
