import type { Feature, SessionContext } from "../../calls/feature.js";
import { STREAM_ENTRIES, STREAM_MESSAGES } from "../../link/protocol.js";
import { isStreamLike } from "../../objects/stream-like.js";
import { Blobs } from "./blobs.js";
import type { StreamFlags, StreamsFeature } from "./channel.js";
import { Channels } from "./channels.js";
import { fetchCodec } from "./fetch-values.js";

/** Promises, signals and streams. It has the name of `liveValuesFeature`, so that a session has one set of channels. */
export const streamsFeature: Feature = {
  name: "liveValues",
  flags: { demands: true } as StreamFlags,
  messages: STREAM_MESSAGES,
  entries: STREAM_ENTRIES,
  sends: isStreamLike,
  open: (session) => new Channels(session),
};

/** The same, with blobs and the Fetch types. A bundler could not drop it if it spread the other feature into itself. */
export const liveValuesFeature: StreamsFeature = {
  name: "liveValues",
  flags: { demands: true, fetches: true } as StreamFlags,
  messages: STREAM_MESSAGES,
  entries: STREAM_ENTRIES,
  sends: isStreamLike,
  open: (session) => new Channels(session),
  codecs: ({ fetches }) => ({ fetchCodec, peerFetches: fetches }),
  openBlobs: (session: SessionContext) => new Blobs(session),
};
