import { guarded, ignore } from "../errors.js";
import { ITERABLE, PROMISE, READABLE, WRITABLE } from "../link/protocol.js";
import { abandon } from "../objects/exports.js";
import { isByReference } from "../objects/remote-object.js";
import { valueClasses, type AnyClass } from "../values/classes.js";
import type { CallContext } from "./context.js";
import { liveKindOf } from "./live-kinds.js";
import { fromIterable } from "./live-sources.js";

/** A promise may resolve to a value that holds it. */
const followed = new WeakSet<object>();

/** Instances that do not travel by value are not looked into: one may lead to a socket that the program shares. */
function contentsOf(value: object): Iterable<unknown> {
  if (value instanceof Map || value instanceof Set) return [...value.keys(), ...value.values()];
  const prototype = Object.getPrototypeOf(value) as object | null;
  const valueClass = valueClasses.get(prototype?.constructor as AnyClass);
  if (valueClass?.write) return [valueClass.write(value)];
  return valueClass || Array.isArray(value) || prototype === Object.prototype ? Object.values(value) : [];
}

function end(context: CallContext, value: object, kind: number | undefined): unknown {
  if (kind === undefined) return abandon([value], context);
  if (kind === ITERABLE) return fromIterable(value as AsyncIterable<unknown>).cancel(undefined);
  if (kind === PROMISE && !followed.has(value)) {
    followed.add(value);
    return (value as Promise<unknown>).then((later) => dropUnsent(context, later), ignore);
  }
  if ((value as ReadableStream).locked) return undefined;
  if (kind === READABLE) return (value as ReadableStream).cancel(context.failure);
  return kind === WRITABLE && (value as WritableStream).abort(context.failure);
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
      else if (kind === PROMISE) (value as Promise<unknown>).catch(ignore);
      // Getters can make objects without end.
      if (byReference || kind || seen.size > context.own.limits.maxItems) continue;
      for (const part of contentsOf(value)) if (Object(part) === part) seen.add(part as object);
    } catch {
      // What cannot be read holds nothing to let go of.
    }
  }
}
