import type { Feature } from "../../calls/feature.js";
import { FORGET, KEEP, PIPED } from "../../link/protocol.js";
import { pendingBehind } from "../../objects/pending-result.js";
import { Answers } from "./answers.js";

export const pipeliningFeature: Feature = {
  name: "pipelining",
  flags: { pipelines: true, maps: false },
  messages: [FORGET],
  entries: [PIPED],
  callFlags: KEEP,
  sends: pendingBehind,
  resolves: (address) => typeof address === "number",
  open: (session) => new Answers(session),
};
