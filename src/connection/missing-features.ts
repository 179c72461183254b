// What stands in for the features that `connect` from "farcall/core" was not given. Whatever needs such a feature fails
// with an error that names it, and the session goes on.
import { expectOfPeer, missingFeature } from "../base/errors.js";
import { notSent } from "../calls/failures.js";
import type { Feature } from "../calls/feature.js";
import { publicFailure } from "../calls/reply.js";
import { CREDIT, END, SCOPE, STOP, STREAM_ENTRIES, STREAM_MESSAGES, WRITABLE } from "../link/protocol.js";
import { pendingBehind } from "../objects/pending-result.js";
import { isStreamLike } from "../objects/stream-like.js";
import { isCount } from "../values/tokens.js";
import type { Endpoint } from "./endpoint.js";

/** By the name of the feature that is missing. `fail` throws the error that names it. */
const standIns: Record<string, (fail: () => never) => Omit<Feature, "name">> = {
  liveValues: (fail) => ({
    messages: STREAM_MESSAGES,
    entries: STREAM_ENTRIES,
    sends: isStreamLike,
    open: (session) => ({
      plan: fail,
      // The peer cannot know that this side lacks the feature, so it is told to stop each stream that it opens.
      accept: () => (kind, next) => {
        const id = next();
        expectOfPeer(isCount(id) && isCount(next()), "stream");
        const error = publicFailure(missingFeature("liveValues"), "not-run", 150);
        const writer = session.writer([kind === WRITABLE ? END : STOP, -id, false]).write(error, "error");
        session.post(writer, session.defaultScope);
        return fail();
      },
      receive: (message, budget) => message[0] !== CREDIT && session.accept(message, budget).discard(),
    }),
  }),
  pipelining: (fail) => ({ flags: { pipelines: false }, sends: pendingBehind, open: () => ({ plan: fail }) }),
  scopes: (fail) => ({
    messages: [SCOPE],
    resolves: (address) => typeof address === "string",
    open: ({ defaultScope }) => ({
      receive() {},
      resolve: (_address, method) => (method === undefined ? fail() : { scope: defaultScope, find: fail }),
    }),
  }),
  heldCalls: (fail) => ({
    attach: ({ options: { reconnect } }: Endpoint) => reconnect && reconnect.holdCalls > 0 && fail(),
    send: (call, next) => (call.options.idempotent ? notSent(call.method, missingFeature("heldCalls")) : next(call)),
  }),
};

export function withStandIns(features: readonly Feature[]): Feature[] {
  const missing = Object.keys(standIns).filter((name) => !features.some((feature) => feature.name === name));
  const standIn = (name: string): Feature => ({
    name: `no ${name}`,
    ...standIns[name](() => {
      throw missingFeature(name);
    }),
  });
  return [...features, ...missing.map(standIn)];
}
