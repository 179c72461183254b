export { connectOverNats, type NatsConnectOptions } from "./connect.js";
export { serveOnNats, type NatsRequest, type NatsService, type NatsServiceOptions } from "./service.js";
export { natsTopic, type NatsTopic } from "./topic.js";
