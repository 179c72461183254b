import { RMICallForbiddenError } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import { findMethod } from "../../calls/invocation.js";
import type { SessionContext } from "../../calls/feature.js";
import type { Callee } from "../../calls/served-call.js";
import type { Description } from "../../objects/contracts.js";
import { describe } from "../../objects/description.js";
import type { Export, MethodKey } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import { isBuiltByRead } from "../../values/snapshot.js";
import { followToReference } from "./follow.js";

/** A copy of a result, in which a call looks for its target. */
export interface Reachable {
  at(path: readonly unknown[]): unknown;
  isReference(value: unknown): boolean;
  /** Throws if the reference may no longer be used. */
  exportOf(reference: object): Export | undefined;
}

/** Follows a path in a result up to the first reference, and returns that with the keys that are left. */
export function findReference(result: Reachable, path: readonly unknown[]): [target: unknown, keys: unknown[]] {
  return followToReference(result.at([]), path, (value) => result.isReference(value), isBuiltByRead);
}

function descriptionOf(session: SessionContext, result: Reachable, object: object): Description | undefined {
  const entry = result.exportOf(object);
  return object === session.root ? session.rootDescription : (entry?.description ?? describe(object));
}

/** Finds a method of a reference in the result, a method in a namespace of such a reference, or a function. */
export function findCallee(
  session: SessionContext,
  result: Reachable,
  path: readonly unknown[],
  key: MethodKey,
): Callee {
  let method = key;
  let [target, namespaces] = findReference(result, path);
  if (namespaces.length > 0) {
    // The rest of the path names a namespace of the reference. If it does not, `at` throws.
    const keys = [...namespaces, key];
    method = keys.every((each) => typeof each === "string") ? keys.join(".") : null;
    if (!descriptionOf(session, result, target as object)?.methods.has(method)) result.at(path);
  } else if (!result.isReference(target) && typeof method === "string") {
    // Plain data has no methods, but the key may name a remote function in it.
    target = result.at([...path, method]);
    method = null;
  }
  const object = target as object;
  if (!result.isReference(object) || (!isByReference(object) && liveKindOf(object))) {
    throw new RMICallForbiddenError("a pipeline can only call remote objects and functions");
  }
  const callee = findMethod(object, descriptionOf(session, result, object), method);
  callee.entry = result.exportOf(object);
  // A relayed proxy has only the dotted name, which interceptors must see as well.
  if (namespaces.length > 0) Object.assign(callee, { name: method });
  return callee;
}
