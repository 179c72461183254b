// Counts, across the whole process, how often each of this side's objects is exported: as a root, or in a scope.
import { shared } from "../base/copies.js";
import { guarded } from "../base/errors.js";
import { handleOf, type ScopeHost } from "./references.js";
import { onUnreferenced } from "./remote-object.js";

/** Only objects with an `onUnreferenced` method are counted here. */
const counts = shared("holders", new WeakMap<object, number>());

/** `revoke` sets the listener when it first needs to know which sessions have an object. Other programs pay nothing. */
export const exportWatch = shared<{ listener?(object: object, session: ScopeHost, change: number): void }>(
  "exportWatch.1",
  {},
);

export function countExport(object: object, session: ScopeHost): void {
  exportWatch.listener?.(object, session, 1);
  // A proxy may inherit the hook from its stub class, but only the owner can tell that the last peer has released it.
  if (onUnreferenced in object && !handleOf(object)) counts.set(object, (counts.get(object) ?? 0) + 1);
}

export function uncountExport(object: object, session: ScopeHost): void {
  exportWatch.listener?.(object, session, -1);
  const count = counts.get(object);
  if (!count) return;
  counts.set(object, count - 1);
  if (count > 1) return;
  guarded(
    () => (object as { [onUnreferenced](): unknown })[onUnreferenced](),
    (error) => session.report(error),
  );
}

/** For a reference in a result that is never sent. Nobody will release it, so it is treated as released. */
export function releaseUnsent(object: object, session: ScopeHost): void {
  countExport(object, session);
  uncountExport(object, session);
}
