import { RMICallForbiddenError } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import { findMethod } from "../../calls/invocation.js";
import type { Callee, ObjectPort } from "../../calls/seams.js";
import { describe } from "../../objects/description.js";
import type { Export, MethodKey } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";

/** A copy of a result, in which a call looks for its target. */
export interface Reachable {
  at(path: readonly unknown[]): unknown;
  isReference(value: unknown): boolean;
  /** Throws if the reference may no longer be used. */
  exportOf(reference: object): Export | undefined;
}

/** A method of a reference in the result, or a function in it. */
export function findCallee(objects: ObjectPort, result: Reachable, path: readonly unknown[], key: MethodKey): Callee {
  let method = key;
  let target = result.at(path);
  if (!result.isReference(target) && typeof method === "string") {
    // Not a method, then, but perhaps a function that a by-value result holds.
    target = result.at([...path, method]);
    method = null;
  }
  const object = target as object;
  if (!result.isReference(object) || (!isByReference(object) && liveKindOf(object))) {
    throw new RMICallForbiddenError("a pipeline can only call remote objects and functions");
  }
  const entry = result.exportOf(object);
  const description = object === objects.root ? objects.rootDescription : (entry?.description ?? describe(object));
  const callee = findMethod(object, description, method);
  callee.entry = entry;
  return callee;
}

/** Whether it is a live value that only one can use. */
export function isStreamValue(reference: object): boolean {
  const kind = isByReference(reference) ? undefined : liveKindOf(reference);
  return kind === "iterable" || kind === "readable" || kind === "writable";
}
