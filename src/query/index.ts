export { queryUtils } from "./query-utils.js";
export type { MethodUtils, NamespaceUtils, QueryUtils } from "./types.js";
