export type { AdmissionHooks as Door, Stage } from "./hooks.js";
