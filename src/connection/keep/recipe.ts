export type { KeepOptions } from "./keep-function.js";
