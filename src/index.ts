export * from "./common.js";
export { httpBatch, type HttpBatchOptions } from "./transports/http-batch.js";
export { connect, type ConnectOptions } from "./transports/connect.js";
