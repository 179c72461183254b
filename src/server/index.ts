export { pingServer, shutdownServer } from "../transports/requests.js";
export { RMIServer, type RMIServerOptions } from "./server.js";
export type { ServerStatistics } from "../host/options.js";
