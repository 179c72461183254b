export * from "./common.js";
export {
  heldCalls,
  liveValues,
  observability,
  pipelining,
  scopes,
  streams,
  type Feature,
} from "./connection/features.js";
export { connect, type CoreConnectOptions as ConnectOptions } from "./transports/core-connect.js";
