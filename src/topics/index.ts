export type { BrokerTopic, BrokerTopicOptions } from "./broker-topic.js";
export { postgresTopic } from "./postgres.js";
export { redisTopic } from "./redis.js";
