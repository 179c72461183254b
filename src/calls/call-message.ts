// The layout of a CALL: [CALL, id, target, method, flags, argument count, ...leading values, ...arguments].
// The leading values are the path, the time left, the key and the metadata, each only if the call has it.
import { CALL, WITH_KEY, WITH_METADATA, WITH_TIMEOUT } from "../link/protocol.js";
import type { Message } from "../link/sender.js";
import type { Call, ScopeHost } from "../objects/references.js";
import { ValueWriter } from "../values/writer.js";
import { bareCall } from "./bare.js";

export const ID = 1;
export const FLAGS = 4;
export const COUNT = 5;
export const FIRST_VALUE = 6;

/** The flags do not tell of a path; the target does. */
export function countLeadingValues(flags: number): number {
  return (flags & WITH_TIMEOUT ? 1 : 0) + (flags & WITH_KEY ? 1 : 0) + (flags & WITH_METADATA ? 1 : 0);
}

/** Returns a finished message, or a writer that has yet to get its reference table. The id is left at 0. */
export function writeCall(session: ScopeHost, call: Call, timeLeft = Infinity): Message | ValueWriter {
  const { handle, method, args, path, options } = call;
  const { metadata } = options;
  const key = options.key && session.peer.keeps && options.key;
  const isTimed = timeLeft < Infinity && session.peer.deadlines;
  const flags =
    (call.flags ?? 0) | (isTimed ? WITH_TIMEOUT : 0) | (key ? WITH_KEY : 0) | (metadata ? WITH_METADATA : 0);

  const isSimple = !path && !key && !metadata;
  const bare = isSimple && bareCall(handle.id, method, flags, args.length, isTimed ? [timeLeft, ...args] : args);
  if (bare) return bare;

  const writer = new ValueWriter([CALL, 0, handle.id, method, flags, args.length], session);
  if (path) writer.write(path, "the path");
  if (isTimed) writer.write(timeLeft, "the timeout");
  if (key) writer.write(key, "the key");
  if (metadata) writer.write(metadata, "metadata");
  for (let index = 0; index < args.length; index++) writer.write(args[index], "arguments", index);
  return writer;
}
