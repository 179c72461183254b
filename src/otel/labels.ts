// Each distinct value of a metric's attribute costs memory for good, so no peer may be able to add values without end.
import { isAccepted } from "../addons.js";
import { failureNameOf } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { isRemoteObject, type RMICall } from "../common.js";

/** What the conventions call a value that is not known. */
export const OTHER = "_OTHER";
const MAX_NAMES = 500;
export const MAX_NAME_LENGTH = 200;

/** The names of proxies come from a peer. Those from clients must crowd out neither the program's own nor its backends'. */
const [ownNames, clientsNames, serversNames] = [new Set<string>(), new Set<string>(), new Set<string>()];

export function fullNameOf({ service, method }: RMICall): string {
  return service ? `${service}/${method}` : method;
}

export function methodLabel(call: RMICall): string {
  const name = fullNameOf(call);
  const peersNames = isAccepted(call.connection) ? clientsNames : serversNames;
  const known = call.target === undefined || isRemoteObject(call.target) ? peersNames : ownNames;
  if (known.size < MAX_NAMES && name.length <= MAX_NAME_LENGTH) known.add(name);
  return known.has(name) ? name : OTHER;
}

/** A peer chooses an error's `name` and `code`, but its class is always one of this process. */
export function errorLabel(error: unknown): string {
  const prototype = isObject(error) && (Object.getPrototypeOf(error) as object | null);
  return (prototype && (failureNameOf(prototype) ?? prototype.constructor?.name)) || OTHER;
}
