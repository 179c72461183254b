import type { RoomFeature } from "../../calls/seams.js";
import { Answers } from "./answers.js";

export const pipeliningFeature: RoomFeature<"pipelining"> = {
  name: "pipelining",
  open: (session, objects) => new Answers(session, objects),
};
