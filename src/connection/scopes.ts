// What the methods for scopes and variables do. The connection has only their names, and finds this among its features.
import { RMIConfigurationError, RMIResourceUnavailableError, asFailure, handled } from "../base/errors.js";
import { MAX_SCOPE_NAME } from "../base/limits.js";
import { randomId } from "../base/platform.js";
import { isWellFormed } from "../base/text.js";
import type { Feature } from "../calls/feature.js";
import { ScopeTable } from "../features/scopes/scope-table.js";
import { CALL_STATIC, CONSTRUCT, GET_VARIABLE, SCOPE } from "../link/protocol.js";
import { stubs } from "../objects/contracts.js";
import { handleOf } from "../objects/references.js";
import { remote } from "../objects/remote-object.js";
import type { AnyClass } from "../values/classes.js";
import type { ScopeMethods } from "./connection.js";
import { endpointOf, type Endpoint } from "./endpoint.js";
import { Restorers, isUsable } from "./restorers.js";
import { VariableRebinder } from "./variable-rebinder.js";
import { RMIVariables } from "./variables.js";

/** Never the name of a stub that the class only extends: that would also match the stub's other implementations. */
function nameOf({ options }: Endpoint, type: AnyClass | string): string {
  if (typeof type === "string") return type;
  return options.resolver.getName(type) ?? stubs.get(type)?.name ?? type.name;
}

const rebinders = new WeakMap<Endpoint, VariableRebinder>();

/** From now on, a proxy that the peer gave for that context variable is bound to it anew in each session. */
function follow(endpoint: Endpoint, name: string, value: unknown): unknown {
  const handle = handleOf(value);
  if (handle?.scope.host.owner !== endpoint) return value;
  const rebinder = rebinders.get(endpoint) ?? new VariableRebinder();
  rebinders.set(endpoint, rebinder);
  (endpoint.restorers ??= new Restorers()).add(rebinder);
  rebinder.add(handle, name);
  // A draining server may answer when the new server is there already.
  if (handle.scope.host.over) {
    rebinder.lost();
    if (isUsable(endpoint.session)) void rebinder.restore(endpoint.session);
  }
  return value;
}

/** @internal */
export const scopesFeature: Feature & ScopeMethods = {
  name: "scopes",
  messages: [SCOPE],
  resolves: (address) => typeof address === "string",
  open: (session) => new ScopeTable(session, endpointOf(session)!),

  operate(access, operation, args) {
    const { endpoint, scope } = access;
    if (operation === CONSTRUCT || operation === CALL_STATIC) args[0] = nameOf(endpoint, args[0] as AnyClass | string);
    if (!scope)
      return handled(Promise.reject(asFailure(new RMIResourceUnavailableError("These variables are closed"))));
    const [name] = args as [string];
    const result = endpoint.session.outgoing.call(scope.rootHandle, access, operation, args)!;
    return operation === GET_VARIABLE ? handled(result.then((value) => follow(endpoint, name, value))) : result;
  },

  put(endpoint, name, object) {
    if (object === null || object === undefined) endpoint.variables?.delete(name);
    else (endpoint.variables ??= new Map()).set(name, typeof object === "object" ? remote(object) : object);
  },

  holdNew: (endpoint) => new RMIVariables(endpoint, `#${randomId()}`),

  holdNamed(endpoint, name) {
    if (typeof name !== "string" || name.length > MAX_SCOPE_NAME || !isWellFormed(name)) {
      throw new RMIConfigurationError(`A scope's name must be text of at most ${MAX_SCOPE_NAME} characters`);
    }
    return new RMIVariables(endpoint, `:${name}`);
  },
};
