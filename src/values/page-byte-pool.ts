// Stands in for byte-pool.ts in pages, whose sockets copy what they send anyway.
export { copyBytes as capture } from "./cbor.js";
export { ignore as recycle, ignore as withhold } from "../errors.js";
