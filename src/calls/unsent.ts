import { guarded, ignore } from "../base/errors.js";
import { isPlain, liveKindOf, tagOf, type LiveKind } from "../base/kinds.js";
import { releaseUnsent } from "../objects/exports.js";
import { isByReference } from "../objects/remote-object.js";
import { isFetchType } from "../values/built-ins.js";
import { valueClasses, type AnyClass } from "../values/classes.js";
import type { CallContext } from "./context.js";

/** Instances that do not travel by value are not looked into: one may lead to a socket that the program shares. */
function contentsOf(value: object): Iterable<unknown> {
  const collection = value as Set<unknown>;
  if (/^(Map|Set)$/.test(tagOf(value))) return [...collection.keys(), ...collection.values()];
  const prototype = Object.getPrototypeOf(value) as object | null;
  const valueClass = valueClasses.get(prototype?.constructor as AnyClass);
  if (valueClass?.write) return [valueClass.write(value)];
  if (!valueClass && isFetchType(tagOf(value))) return [(value as Response).body];
  return valueClass || Array.isArray(value) || isPlain(value) ? Object.values(value) : [];
}

function end(context: CallContext, value: object, kind: LiveKind | undefined): unknown {
  return kind ? context.room("liveValues").end(value, kind) : releaseUnsent(value, context);
}

/**
 * Lets go of what is in a result or an item that will never be sent, as its receiver would have. The peer can bring
 * that about, and must not leave a file open or a rejection unhandled. A caller learns of its failure and may try
 * again, so with `onlyRejections` only those are seen to.
 */
export function dropUnsent(context: CallContext, unsent: unknown, onlyRejections?: boolean): void {
  if (Object(unsent) !== unsent) return;
  const report = (error: unknown): void => context.report(error);
  const seen = new Set([unsent as object]);
  for (const value of seen) {
    try {
      const byReference = isByReference(value);
      const kind = byReference ? undefined : liveKindOf(value);
      if (!onlyRejections && (byReference || kind || context.autoRemote))
        guarded(() => end(context, value, kind), report);
      else if (kind === "promise") (value as Promise<unknown>).catch(ignore);
      // Getters can make objects without end.
      if (byReference || kind || seen.size > context.limits.maxItems) continue;
      for (const part of contentsOf(value)) if (Object(part) === part) seen.add(part as object);
    } catch {
      // What cannot be read holds nothing to let go of.
    }
  }
}
