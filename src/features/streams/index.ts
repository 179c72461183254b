import type { RoomFeature } from "../../calls/seams.js";
import { Channels } from "./channels.js";
import { fetchCodec } from "./fetch-values.js";

export const liveValuesFeature: RoomFeature<"liveValues"> = {
  name: "liveValues",
  open: (session) => new Channels(session),
  fetchCodec,
};
