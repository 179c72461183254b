import type { Feature } from "../../calls/feature.js";
import { liveValuesFeature } from "./index.js";

export const serverStreamsFeature: Feature = liveValuesFeature;
