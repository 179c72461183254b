import type { Feature } from "../../calls/feature.js";
import { STREAM_ENTRIES, STREAM_MESSAGES } from "../../link/protocol.js";
import { isStreamLike } from "../../objects/stream-like.js";
import { Channels } from "./channels.js";
import { fetchCodec } from "./fetch-values.js";

export const liveValuesFeature: Feature = {
  name: "liveValues",
  flags: { fetches: true },
  codecs: ({ fetches }) => ({ fetchCodec, peerFetches: fetches }),
  messages: STREAM_MESSAGES,
  entries: STREAM_ENTRIES,
  sends: isStreamLike,
  open: (session) => new Channels(session),
};
