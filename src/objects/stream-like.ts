import { liveKindOf } from "../base/kinds.js";
import { isByReference } from "./remote-object.js";

/** Whether it is a promise, a signal, a stream or a blob: a value whose contents are sent after its message. */
export function isStreamLike(value: object): boolean {
  return !isByReference(value) && liveKindOf(value) !== undefined;
}
