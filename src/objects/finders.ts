import { whenCollected } from "./collector.js";
import type { Finder, Handle } from "./references.js";

function collected(handle: Handle): void {
  handle.scope.host.imports.collected(handle);
}

export function addFinder(handle: Handle, finder: Finder): void {
  // Between sessions, and while it has a twin, it is in no table that would notice.
  if (!handle.finders) whenCollected(handle.proxy!, collected.bind(undefined, handle));
  (handle.finders ??= new Set()).add(finder);
}
