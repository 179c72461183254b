export * from "./common.js";
export { connect, type ConnectOptions } from "./transports/connect.js";
