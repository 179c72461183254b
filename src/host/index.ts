export { RMIHost, type RMIHostOptions } from "./host.js";
export type { ServerStatistics } from "./options.js";
