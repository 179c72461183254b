import { guarded, ignore } from "../base/errors.js";
import { isObject, isPlain, liveKindOf, tagOf, type LiveKind } from "../base/kinds.js";
import { releaseUnsent } from "../objects/export-counts.js";
import { isByReference } from "../objects/remote-object.js";
import { isFetchType } from "../values/built-ins.js";
import { valueClassOf } from "../values/classes.js";
import type { Extension, SessionContext } from "./feature.js";

/** Instances that are not sent by value are not looked into: one may lead to a socket that the program shares. */
function contentsOf(value: object): Iterable<unknown> {
  const collection = value as Set<unknown>;
  if (/^(Map|Set)$/.test(tagOf(value))) return [...collection.keys(), ...collection.values()];
  const valueClass = valueClassOf(value);
  if (valueClass?.write) return [valueClass.write(value)];
  if (!valueClass && isFetchType(tagOf(value))) return [(value as Response).body];
  return valueClass || Array.isArray(value) || isPlain(value) ? Object.values(value) : [];
}

/** Calls `visit` with each object in a value. It does not look into those that are not sent as copies. */
function walk(session: SessionContext, whole: unknown, visit: (value: object, kind?: LiveKind) => unknown): void {
  if (!isObject(whole)) return;
  const seen = new Set([whole]);
  for (const value of seen) {
    try {
      const byReference = isByReference(value);
      const kind = byReference ? undefined : liveKindOf(value);
      if (kind === "promise") (value as Promise<unknown>).catch(ignore);
      if (byReference || kind || session.autoRemote) {
        guarded(
          () => visit(value, kind),
          (error) => session.report(error),
        );
      }
      // Getters can make objects without end.
      if (byReference || kind || seen.size > session.limits.maxItems) continue;
      for (const part of contentsOf(value)) if (isObject(part)) seen.add(part);
    } catch {
      // What cannot be read has nothing to release.
    }
  }
}

function extensionFor(session: SessionContext, value: object): Extension | undefined {
  return session.extension((feature) => feature.sends?.(value));
}

/** For the arguments of a call that has failed. The caller may try again with them, so nothing in them is closed. */
export function ignoreRejections(session: SessionContext, unsent: unknown): void {
  walk(session, unsent, ignore);
}

/** See `ScopeHost.protect`. */
export function protect(session: SessionContext, unsent: unknown): void {
  walk(session, unsent, (value, kind) => kind && extensionFor(session, value)?.protect?.(value, kind));
}

/**
 * Releases what is in a result or an item that will never be sent, as its receiver would have. The peer can bring that
 * about, and must not be able to leave a file open or a rejection unhandled.
 */
export function dropUnsent(session: SessionContext, unsent: unknown): void {
  walk(session, unsent, (value, kind) =>
    kind ? extensionFor(session, value)?.drop?.(value, kind) : releaseUnsent(value, session),
  );
}
