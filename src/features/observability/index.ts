import type { CallOwner } from "../../calls/feature.js";
import { Monitor } from "./monitor.js";
import { defaultTraceLevel } from "./trace.js";

interface Traceable extends CallOwner {
  readonly options: CallOwner["options"] & { readonly traceLevel?: number };
  setTraceLevel(level: number): void;
}

export const observabilityFeature = {
  name: "observability",
  Monitor,
  attach: (endpoint: Traceable): void => endpoint.setTraceLevel(endpoint.options.traceLevel ?? defaultTraceLevel()),
};
