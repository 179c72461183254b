// What the inspector reads from a connection's tables. Nothing here looks at a proxy through its weak reference, which
// would keep the proxy alive until the end of the task.
import { PRESENT_VALUE } from "../base/live-protocol.js";
import { handleOf, type Handle } from "../objects/references.js";
import { isByReference } from "../objects/remote-object.js";
import { serviceOf } from "../objects/service-name.js";
import type { RMIConnection } from "./connection.js";

export { SECRET_KEY } from "../features/observability/summary.js";
export { isByReference, serviceOf };

/** An object that one end holds of the other. */
export interface HeldObject {
  /** What `identityOf` returns for it. It must not be kept, except as a weak key. */
  readonly identity: object;
  readonly id: number | string;
  readonly className: string;
}

/** A proxy and its views share one identity, which lasts through sessions. A local object is its own. */
export function identityOf(object: object): object {
  return handleOf(object) ?? object;
}

/** A peer names only its stub classes, so any other class is described by its first methods. */
function remoteClassName({ remoteClass }: Handle): string {
  if (!remoteClass) return "function";
  const { stubs, methods } = remoteClass;
  if (methods.includes(PRESENT_VALUE)) return "Live";
  return stubs[0] ?? `{ ${methods.slice(0, 3).join(", ")}${methods.length > 3 ? ", …" : ""} }`;
}

function localClassName(object: object): string {
  const handle = handleOf(object);
  if (handle) return remoteClassName(handle);
  return typeof object === "function" ? `function ${object.name}`.trim() : (serviceOf(object) ?? "Object");
}

/** Describes a proxy, or a local object that is sent by reference. Only a proxy has an `id`. */
export function describeReference(object: object): { className: string; id?: number | string } {
  return { className: localClassName(object), id: handleOf(object)?.id };
}

/** The peer's objects that this end holds, without the roots. */
export function* importsOf(connection: RMIConnection): Iterable<HeldObject> {
  for (const { imports } of connection.endpoint.sessions) {
    for (const handle of imports.handles())
      yield { identity: handle, id: handle.id, className: remoteClassName(handle) };
  }
}

/** This end's objects that the peer holds, without the root. */
export function* exportsOf(connection: RMIConnection): Iterable<HeldObject> {
  for (const { exports } of connection.endpoint.sessions) {
    for (const { object, id } of exports.entries()) {
      yield { identity: identityOf(object), id, className: localClassName(object) };
    }
  }
}

/** Breaks the socket as the network might, with no goodbye. */
export function cutSocket(connection: RMIConnection, reason: string): void {
  connection.endpoint.session.link.interrupt(reason);
}
