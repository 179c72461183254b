import { Monitor } from "./monitor.js";
import { defaultTraceLevel } from "./trace.js";

export const observabilityFeature = { name: "observability", Monitor, defaultTraceLevel } as const;
