export type { Addresses } from "./discovery.js";
export type { PoolMember } from "./member.js";
export { connectPool, type Pool, type PoolOptions } from "./pool.js";
