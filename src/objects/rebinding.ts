// How a proxy from an earlier session comes to stand for an object of the new one.
import { whenCollected } from "./collector.js";
import type { ImportTable } from "./imports.js";
import { changeClass } from "./proxy.js";
import { handleOf, type Handle, type Rebinder, type ScopeHost } from "./references.js";

/** A new proxy that an older one has replaced works for as long as the older one lives, so it keeps that one alive. */
const replacements = new WeakMap<object, object>();

const CONFLICT = "it was kept in two ways, which lead to different objects in the new session";

function collected(handle: Handle): void {
  handle.scope.host.imports.collected(handle);
}

export function addRebinder(handle: Handle, rebinder: Rebinder): void {
  // Between sessions, and while it has a twin, it is in no table that would notice its collection.
  if (!handle.rebinders) whenCollected(handle.proxy!, collected.bind(undefined, handle));
  (handle.rebinders ??= new Set()).add(rebinder);
}

/**
 * Takes what one rebinder has found for a proxy in a new session. The first answer binds the proxy. Every later answer
 * must be the same object, or the proxy dies, because nothing tells which of the two a call on it is meant for.
 *
 * Returns true if the proxy has no use for `found`, which the caller should then release. `missing` is the reason that
 * calls are given if `found` is no object of the same kind.
 */
export function rebind(
  session: ScopeHost & { imports: ImportTable },
  handle: Handle,
  found: unknown,
  missing: string,
): boolean {
  const fresh = handleOf(found);
  const { scope, id, remoteClass } = handle;
  if (handle.dead) return true;
  if (fresh?.scope.host !== session || !fresh.remoteClass !== !remoteClass) {
    scope.host.imports.drop(handle, missing);
  } else if (scope.host !== session) moveTo(session.imports, handle, fresh);
  else if (fresh.id === id) return true;
  else scope.host.imports.drop(handle, CONFLICT);
  return false;
}

function moveTo(imports: ImportTable, handle: Handle, fresh: Handle): void {
  const proxy = handle.proxy;
  if (!proxy) return imports.release(fresh);
  const freshProxy = fresh.proxy!;
  const { scope, id, remoteClass, referenceCount } = fresh;
  // Its own session may still be draining.
  handle.scope.host.imports.giveBack(handle);
  Object.assign(handle, { scope, id, twin: freshProxy });
  if (remoteClass) changeClass(handle, remoteClass);
  if (fresh.rebinders && referenceCount > 1 && fresh.holds > 1) {
    // That one is kept too, and dies if its own rebinders disagree. So this one takes over a reference, and needs no twin.
    fresh.referenceCount--;
    fresh.holds--;
    Object.assign(handle, { referenceCount: 1, twin: undefined });
    return;
  }
  // If the program may have seen the new proxy too, both stay. Otherwise the old one replaces it in the table.
  if (fresh.holds !== 1) return;
  scope.imported?.delete(fresh);
  fresh.referenceCount = 0;
  handle.referenceCount = referenceCount;
  handle.twin = undefined;
  replacements.set(freshProxy, proxy);
  imports.adopt(handle);
}
