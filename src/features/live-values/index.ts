import type { RoomFeature } from "../../calls/seams.js";
import { Channels } from "./channels.js";

export const liveValuesFeature: RoomFeature<"liveValues"> = {
  name: "liveValues",
  open: (session) => new Channels(session),
};
