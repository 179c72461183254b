export { follow, type FollowOptions, type LiveState, type LiveStore } from "./follow.js";
export { live, type Live } from "./live.js";
export type { LiveOptions } from "./options.js";
export { Presence, type PresenceMember } from "./presence.js";
