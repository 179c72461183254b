import { whenCollected } from "./collector.js";
import type { ImportTable } from "./imports.js";
import type { Rebinder, Handle } from "./references.js";

/** A proxy whose place an older one has taken works for as long as that one lives, so it keeps it alive. */
const successors = new WeakMap<object, object>();

function collected(handle: Handle): void {
  handle.scope.host.imports.collected(handle);
}

export function addFinder(handle: Handle, finder: Rebinder): void {
  // Between sessions, and while it has a twin, it is in no table that would notice.
  if (!handle.rebinders) whenCollected(handle.proxy!, collected.bind(undefined, handle));
  (handle.rebinders ??= new Set()).add(finder);
}

/** Makes a proxy of an earlier session stand for the object of `fresh`, which has just arrived in `imports`. */
export function rebind(imports: Pick<ImportTable, "adopt" | "release">, handle: Handle, fresh: Handle): void {
  const proxy = handle.proxy;
  if (!proxy || handle.dead) return imports.release(fresh);
  const freshProxy = fresh.proxy!;
  const { scope, id, remoteClass, arrivals } = fresh;
  // Its own session may still be draining.
  handle.scope.host.imports.giveBack(handle);
  Object.assign(handle, { scope, id, remoteClass, twin: freshProxy });
  if (remoteClass) Reflect.setPrototypeOf(proxy, Object.getPrototypeOf(freshProxy) as object);
  // If the program may have seen the fresh proxy too, both stay. Otherwise the old one takes its place.
  if (fresh.holds !== 1) return;
  scope.imported?.delete(fresh);
  fresh.arrivals = 0;
  handle.arrivals = arrivals;
  handle.twin = undefined;
  successors.set(freshProxy, proxy);
  imports.adopt(handle);
}
