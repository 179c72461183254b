// All that the add-ons need of the core beyond its public API. Only this file knows how the core stores these things.
import type { RMIError } from "./base/errors.js";
import { isError, tagOf } from "./base/kinds.js";
import { TABLES } from "./base/ledger.js";
import type { Limits } from "./base/limits.js";
import { copyBytes } from "./base/platform.js";
import { servingStorage } from "./calls/current-call.js";
import { RECORD, type WithRecord } from "./calls/interceptors.js";
import type { RMIConnection } from "./connection/connection.js";
import { retryDelay } from "./connection/keep/retry.js";
import type { RMICall } from "./connection/options.js";
import type { CallObserver, ConnectionEvent, Observer } from "./features/observability/events.js";
import { followServed, listenerFor } from "./features/observability/follow-call.js";
import { observe } from "./features/observability/observers.js";
import { PING } from "./link/protocol.js";
import { decodeValue } from "./messaging/pre-encode.js";
import { handleOf, type CallOptions, type ScopeHost } from "./objects/references.js";
import { isReference } from "./objects/remote-object.js";
import { builtInBehind, isBuiltIn, isDense } from "./values/built-ins.js";
import { valueClassOf, type ClassResolver, type PreEncoded } from "./values/classes.js";
import { defaultClassResolver } from "./values/resolvers.js";
import { sealedClass } from "./values/sealed.js";

export { decodeValue };
export { isTemporaryLimit } from "./connection/keep/retry.js";
export { fillCollection } from "./values/collections.js";

// Connections

export function limitsOf(connection: RMIConnection): Readonly<Limits> {
  return connection.endpoint.options.limits;
}

/** Passes an error that has no caller to the connection's "error" listeners. */
export function reportError(connection: RMIConnection, error: unknown): void {
  connection.endpoint.report(error);
}

/** Milliseconds before the next attempt, after that many failures. It follows the connection's `reconnect` option. */
export function backOff(connection: RMIConnection | undefined, failures: number): number {
  return retryDelay(connection?.endpoint ?? ({ options: {} } as never), failures);
}

/** Whether a server has accepted the connection. Otherwise this process has opened it. */
export function isAccepted(connection: RMIConnection): boolean {
  return !connection.endpoint.driver.replace;
}

function sessionOf(proxy: unknown): ScopeHost | undefined {
  return handleOf(proxy)?.scope.host;
}

/** The connection that a proxy came from. A local object has none. */
export function connectionOf(proxy: unknown): RMIConnection | undefined {
  return sessionOf(proxy)?.owner.connection as RMIConnection | undefined;
}

/** Whether the session of a proxy has ended, or is closing. */
export function isSessionOver(proxy: unknown): boolean {
  return sessionOf(proxy)?.over === true;
}

/** Whether a proxy was released or revoked. */
export function isDead(proxy: unknown): boolean {
  return handleOf(proxy)?.dead !== undefined;
}

/**
 * Calls a method of a proxy or of a local object; with `null`, the function itself. It is `withOptions` without the view,
 * of which each would have a hidden class.
 */
export function callWithOptions(target: object, method: string | null, args: unknown[], options: CallOptions): unknown {
  const handle = handleOf(target);
  if (handle) return handle.scope.host.outgoing.call(handle, target, method, args, options);
  return Reflect.apply((method ? Reflect.get(target, method) : target) as () => unknown, target, args);
}

/** More than a call adds to the bytes and to the items of its only argument. */
const CALL_OVERHEAD = 64;

/** Whether a call of that proxy with that argument can be sent now, and leaves half the send buffer to other calls. */
export function canSendNow(proxy: unknown, argument: PreEncoded): boolean {
  const { bytes, items, depth } = argument;
  const { over, link, sendLimits } = sessionOf(proxy)!;
  const fits =
    bytes.length + CALL_OVERHEAD <= sendLimits.maxMessageBytes &&
    items + CALL_OVERHEAD <= sendLimits.maxItems &&
    depth <= sendLimits.maxDepth;
  return fits && !over && !link.congested && link.buffered < sendLimits.maxBufferedBytes / 2;
}

// Observing

export * from "./connection/inspection.js";

export type * from "./features/observability/events.js";

/** Returns the function that removes the observer. It works on a connection without the `observability` feature too. */
export function observeConnection(connection: RMIConnection, observer: Observer): () => void {
  return observe(connection.endpoint, observer);
}

/** For an interceptor, before it calls `next`. Of an outgoing call, only the interceptor itself sees the end. */
export function observeCall(call: RMICall, observer: CallObserver): void {
  const record = (call as object as WithRecord)[RECORD]();
  if ("handle" in record) Object.assign(record, { listeners: [...(record.listeners ?? []), listenerFor(observer)] });
  else followServed(record, observer);
}

export function notifyObservers(connection: RMIConnection | undefined, ...[name, detail]: ConnectionEvent): void {
  connection?.endpoint?.observer?.notify(name, detail);
}

// A member of a pool

export { SharedRoot, type RoutedCall } from "./connection/shared-root.js";
export type { StubProxy } from "./objects/remote-types.js";
export { connectOptionNames } from "./transports/connect.js";
export type { AnyClass } from "./values/classes.js";

export function bytesReceived(connection: RMIConnection): number {
  return connection.endpoint.traffic.bytesReceived;
}

/** Asks the peer's link for a sign of life. No method runs for that. */
export function ping(connection: RMIConnection): void {
  connection.endpoint.session.link.sendControl([PING]);
}

/** Cuts short the delay before the next attempt to connect, if there is one. */
export function reconnectNow(connection: RMIConnection): void {
  connection.endpoint.driver.dialNow?.();
}

// The ledger

/** What one session is charged for memory that an add-on holds on its behalf. */
export interface MemoryAccount {
  /** A negative charge returns bytes. */
  charge(bytes: number): void;
  /** Why the session may not take on that much more, if so. */
  refusal(bytes: number): RMIError | undefined;
}

/** The account of the connection's present session. */
export function accountOf(connection: RMIConnection): MemoryAccount {
  const { account } = connection.endpoint.session;
  return { charge: (bytes) => account.charge(TABLES, bytes), refusal: (bytes) => account.refusal(bytes) };
}

// Async context

/** Runs a function whose asynchronous work outlasts the current call, and so must not have its signal or deadline. */
export function detachFromCall<Result>(run: () => Result): Result {
  const call = servingStorage?.getStore();
  if (!call) return run();
  return servingStorage!.run(
    { session: call.session, metadata: call.metadata, controller: new AbortController() },
    run,
  );
}

// Encoding and decoding

/** The kind of a value that consists of its parts and nothing else. An object with fields has its prototype for a kind. */
export type ContainerKind = "Array" | "Map" | "Set" | object;

/** Returns nothing for an object that is sent by reference or in any other way than part by part. */
export function containerKind(value: object): ContainerKind | undefined {
  const prototype = Object.getPrototypeOf(value) as object | null;
  const isOrdinary = prototype === Object.prototype;
  const isArray = prototype === Array.prototype;
  if (isReference(value, isOrdinary || isArray)) return undefined;
  if (isOrdinary || !prototype) return Object.prototype;
  if (isArray) return isDense(value as unknown[]) ? "Array" : undefined;
  if (isError(value)) return undefined;
  const valueClass = valueClassOf(value);
  if (valueClass) return valueClass.write ? undefined : ((valueClass.type?.prototype as object) ?? prototype);
  const tag = tagOf(value);
  const builtIn = isBuiltIn(value, prototype, tag) ? tag : builtInBehind(value, tag);
  if (builtIn === "Array") return isDense(value as unknown[]) ? builtIn : undefined;
  return builtIn === "Map" || builtIn === "Set" ? builtIn : builtIn === "Object" ? Object.prototype : undefined;
}

/** The value as a peer would receive it. */
export function decode({ bytes }: PreEncoded): unknown {
  return decodeValue(copyBytes(bytes));
}

const sealingResolver: ClassResolver = {
  getClass: (name) => sealedClass(defaultClassResolver.getClass(name)!, name),
  getName: () => undefined,
};

/** A copy that is only fit to be sent, exactly as the original was. No value class's `read` runs. */
export function decodeSealed({ bytes }: PreEncoded): unknown {
  return decodeValue(bytes, { resolver: sealingResolver });
}
