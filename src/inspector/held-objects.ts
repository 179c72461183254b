// Groups the objects that one end holds of the other, so that a leak shows as one row with a growing count.
import type { HeldObject } from "../addons.js";
import { isListener } from "./live-feeds.js";
import type { Origin } from "./call-record.js";
import { shorten } from "./format.js";
import type { Recorder } from "./recorder.js";

/** How many objects of one group are listed. */
const MAX_MEMBERS = 100;

export interface Member {
  readonly id: number | string;
  /** When it was first sent or received. Without an `origin`, that was at some time before this. */
  readonly time: number;
  readonly origin: Origin | undefined;
}

/** The objects of one class that calls of one method have brought. */
export interface ObjectGroup {
  readonly key: string;
  readonly className: string;
  count: number;
  /** The oldest, in order. */
  readonly members: Member[];
}

/** The largest group comes first. */
export function groupObjects(objects: Iterable<HeldObject>, { provenances, startedAt }: Recorder): ObjectGroup[] {
  const groups = new Map<string, ObjectGroup>();
  for (const { identity, id, className: name } of objects) {
    const { time, origin } = provenances.get(identity) ?? { time: startedAt, origin: undefined };
    const className = isListener(identity) ? "listener of a live value" : shorten(name, 120);
    const key = `${className}\n${origin?.method ?? ""}`;
    let group = groups.get(key);
    if (!group) groups.set(key, (group = { key, className, count: 0, members: [] }));
    group.count++;
    const { members } = group;
    if (members.length === MAX_MEMBERS && time >= members.at(-1)!.time) continue;
    members.splice(members.findLastIndex((member) => member.time <= time) + 1, 0, { id, time, origin });
    members.length = Math.min(members.length, MAX_MEMBERS);
  }
  return [...groups.values()].sort((a, b) => b.count - a.count || a.members[0].time - b.members[0].time);
}
