import { declareKin, shared } from "./copies.js";
import { isError, isPromise } from "./kinds.js";
import { toWellFormed } from "./text.js";

/** What a failure says about its call: it never started, it ran and its result was lost, or nobody can tell. */
export type Outcome = "not-run" | "ran" | "unknown";

export interface RMIErrorOptions {
  cause?: unknown;
  /** Default: `"not-run"`. */
  outcome?: Outcome;
}

/** The base of the library's own failures. */
export class RMIError extends Error {
  // Names are spelled out, here and below, because minifiers rename classes.
  override name = "RMIError";
  /** Stable across releases, unlike the message. */
  readonly code: string = "RMI_ERROR";
  outcome: Outcome;
  /** What the peer gave to `close` or `abort`, or the `code` of the error with which its hook refused. */
  declare reason?: string;

  constructor(message?: string, options?: RMIErrorOptions) {
    super(message, options?.cause === undefined ? undefined : options);
    this.outcome = options?.outcome ?? "not-run";
  }
}

/** The peer could not be reached, or the session was lost. */
export class RMIIOFailureError extends RMIError {
  override name = "RMIIOFailureError";
  override readonly code = "RMI_IO_FAILURE";
}

/** The proxy was released, or its scope or connection is closed. */
export class RMIResourceUnavailableError extends RMIError {
  override name = "RMIResourceUnavailableError";
  override readonly code = "RMI_RESOURCE_UNAVAILABLE";
}

/** The callee does not offer that method, class or object. */
export class RMICallForbiddenError extends RMIError {
  override name = "RMICallForbiddenError";
  override readonly code = "RMI_CALL_FORBIDDEN";
}

/** An argument or a result cannot travel. */
export class RMITransferError extends RMIError {
  override name = "RMITransferError";
  override readonly code = "RMI_TRANSFER";
}

export interface ValidationIssue {
  message: string;
  /** The index of the argument, then the keys inside it. */
  path: (string | number)[];
}

/** An argument did not pass its `@RMIValidate` schema. */
export class RMIValidationError extends RMIError {
  override name = "RMIValidationError";
  override readonly code = "RMI_VALIDATION";
  issues: ValidationIssue[] = [];
}

/** No reply came within `timeout`. */
export class RMITimeoutError extends RMIError {
  override name = "RMITimeoutError";
  override readonly code = "RMI_TIMEOUT";
}

/** One of the `limits`, or a fixed bound, was passed. */
export class RMILimitError extends RMIError {
  override name = "RMILimitError";
  override readonly code = "RMI_LIMIT";
}

/** The peer sent something that the protocol does not allow. */
export class RMIProtocolError extends RMIError {
  override name = "RMIProtocolError";
  override readonly code = "RMI_PROTOCOL";
}

/** The server turned the client away. */
export class RMIConnectionRefusedError extends RMIError {
  override name = "RMIConnectionRefusedError";
  override readonly code = "RMI_CONNECTION_REFUSED";
}

/** The server did not agree to `shutdownServer`. */
export class RMIShutdownRequestDeniedError extends RMIError {
  override name = "RMIShutdownRequestDeniedError";
  override readonly code = "RMI_SHUTDOWN_REQUEST_DENIED";
}

/** An option or a decorator is used wrongly. */
export class RMIConfigurationError extends RMIError {
  override name = "RMIConfigurationError";
  override readonly code = "RMI_CONFIGURATION";
}

/** @internal For a connection from `farcall/core` that is used for what it was not given. */
export function missingFeature(name: string): RMIError {
  return new RMIConfigurationError(
    `a connection made with "farcall/core" needs \`${name}\` in its \`features\` for this. Import it from there`,
  );
}

/** @internal By the name that each has on the wire. */
export const failureClasses: ReadonlyMap<unknown, typeof RMIError> = new Map(
  [
    RMIError,
    RMIIOFailureError,
    RMIResourceUnavailableError,
    RMICallForbiddenError,
    RMITransferError,
    RMIValidationError,
    RMITimeoutError,
    RMILimitError,
    RMIProtocolError,
    RMIConnectionRefusedError,
    RMIShutdownRequestDeniedError,
    RMIConfigurationError,
  ].map((type) => [new type().name, type]),
);

/** By prototype, and of every copy of farcall. A minifier renames the classes themselves. */
const failureNames = shared("failureNames", new WeakMap<object, string>());

failureClasses.forEach((type, name) => {
  failureNames.set(type.prototype, name as string);
  declareKin(type, `farcall.${name as string}`);
});

/** @internal The name on the wire, if it is the prototype of one of the library's own classes. */
export function failureNameOf(prototype: object): string | undefined {
  return failureNames.get(prototype);
}

const failures = shared("failures", new WeakSet<object>());

/** @internal Marks the error with which the library itself fails a call. A method can throw the same classes. */
export function asFailure(error: RMIError): RMIError {
  failures.add(error);
  return error;
}

/** @internal */
export function isFailure(error: unknown): error is RMIError {
  return failures.has(error as object);
}

/** @internal By name, because a peer's error can have any field, `constructor` included. */
export function failureClassOf(error: unknown): typeof RMIError {
  return (error instanceof RMIError && failureClasses.get(error.name)) || RMITransferError;
}

/** @internal A copy of a failure, for another call. One that was relayed may have the prefix already. */
export function restate(error: unknown, prefix: string, outcome: Outcome): RMIError {
  const message = messageOf(error);
  const cause = error instanceof RMIError ? error.cause : error;
  const copy = new (failureClassOf(error))(message.startsWith(prefix) ? message : prefix + message, { cause, outcome });
  if (copy instanceof RMIValidationError) copy.issues = (error as RMIValidationError).issues;
  if (error instanceof RMIError && error.reason) copy.reason = error.reason;
  return copy;
}

/** @internal For an error that is made often and seldom seen. Capturing its stack would take most of the time. */
export function withoutStack<Made extends Error>(make: () => Made): Made {
  const { stackTraceLimit } = Error;
  Reflect.set(Error, "stackTraceLimit", 0);
  const error = make();
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return error;
}

/** @internal A reason as it travels: short text, and nothing otherwise. */
export function toReason(reason: unknown): string | undefined {
  return typeof reason === "string" && reason ? toWellFormed(reason.slice(0, 120)) : undefined;
}

/** @internal Throws unless what the peer sent meets the condition. */
export function expectOfPeer(condition: unknown, what: string): asserts condition {
  if (!condition) throw new RMIProtocolError(`The peer sent a malformed ${what}`);
}

/** @internal Anything can be thrown, and not everything can be turned into text. */
export function messageOf(error: unknown): string {
  const message: unknown = isError(error) ? error.message : error;
  return typeof message === "string" ? message : "unknown error";
}

/** @internal Text from a peer or a user, made short and fit for one line of a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** @internal */
export function ignore(): void {}

/** @internal A peer decides whether this promise rejects, so the rejection must not count as unhandled. */
export function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

/** @internal Runs a hook or a listener; what it throws or rejects with goes to `report`. */
export function guarded(run: () => unknown, report: (error: unknown) => void): void {
  try {
    const result = run();
    if (isPromise(result)) result.catch(report);
  } catch (error) {
    report(error);
  }
}
