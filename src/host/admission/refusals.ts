// Why a client is turned away, and what it is told.
import {
  RMIConnectionRefusedError,
  RMIError,
  RMIShutdownRequestDeniedError,
  messageOf,
  toReason,
} from "../../base/errors.js";
import type { Greeting } from "../../link/handshake.js";
import type { Ending } from "../../link/wire.js";
import type { ServerErrors } from "../errors/error-policy.js";
import { isNetworkError } from "../errors/network-errors.js";
import type { AcceptOptions } from "../options.js";

/** The server's own words, which are never masked and do not count as a failed login. */
const ownRefusals = new WeakSet<object>();

export function ownRefusal<E extends Error>(error: E): E {
  ownRefusals.add(error);
  return error;
}

export function isOwnRefusal(cause: unknown): boolean {
  return ownRefusals.has(cause as object);
}

/** The client may dial again. */
export function temporary(error: Error): Error {
  return Object.assign(ownRefusal(error), { retry: true });
}

const addressRefusals = new WeakSet<object>();

export function addressRefusal(error: Error): Error {
  addressRefusals.add(error);
  return temporary(error);
}

/** Whether the client was refused by one of the limits for each address. */
export function isAddressRefusal(cause: unknown): boolean {
  return addressRefusals.has(cause as object);
}

export function endedMeanwhile(): Error {
  return temporary(new Error("the session ended while it was being resumed"));
}

/** Whether the error says that the client may try again, or is a network error that does not forbid it. */
export function isTemporary(cause: unknown): boolean {
  return ((cause as { retry?: unknown } | undefined)?.retry ?? isNetworkError(cause)) === true;
}

/** Whether the error forbids even the second attempt that a refused client otherwise gets. */
export function isFinal(cause: unknown): boolean {
  return (cause as { retry?: unknown } | undefined)?.retry === false;
}

/** Whether what a hook has thrown says that the client's credentials are wrong. */
export function isWrongGuess(cause: unknown): boolean {
  return !isOwnRefusal(cause) && !isTemporary(cause);
}

/** What a hook has thrown, as the peer may read it. An error with a `code` is an expected one, and is not printed. */
export function publicMessage(cause: unknown, errors: ServerErrors): string {
  if (isOwnRefusal(cause)) return messageOf(cause);
  const code = codeOf(cause);
  const masked = errors.conceal(cause, code ? undefined : "a hook threw");
  // Its message names the server's own hosts, in either profile.
  if (isNetworkError(cause)) return masked?.message ?? "it cannot reach a service that it needs";
  return masked ? (code ?? masked.message) : messageOf(cause);
}

/** The library's own codes stand in `error.code` already. Those of the system, such as ECONNREFUSED, are accidents. */
function codeOf(cause: unknown): string | undefined {
  const { code, syscall } = (cause ?? {}) as { code?: unknown; syscall?: unknown };
  return cause instanceof RMIError || syscall !== undefined || isNetworkError(cause) ? undefined : toReason(code);
}

/** `mayRetry` holds unless the error says otherwise. */
export function refusalFor(cause: unknown, errors: ServerErrors, mayRetry?: boolean): Ending {
  const retry = ((cause as { retry?: unknown } | undefined)?.retry ?? (mayRetry || isNetworkError(cause))) === true;
  if (cause instanceof RMIShutdownRequestDeniedError) return { error: cause, retry, reason: cause.reason };
  const error = new RMIConnectionRefusedError(`The server refused the connection: ${publicMessage(cause, errors)}`);
  return { error, retry, reason: codeOf(cause) };
}

/** Runs `authenticate`, which refuses by throwing. With `strictHooks`, also by giving no identity. */
export async function authenticate<Request>(
  options: AcceptOptions<Request>,
  credentials: unknown,
  request: Request,
  earlierIdentity: unknown,
): Promise<unknown> {
  if (!options.authenticate) return undefined;
  const identity = await options.authenticate(credentials, request, earlierIdentity);
  if (!options.strictHooks || (identity !== false && identity !== null && identity !== undefined)) return identity;
  throw Object.assign(new Error("authenticate gave no identity"), { code: "unauthenticated" });
}

/** Throws unless the request for a ping or a shutdown is granted. */
export async function checkRequest<Request>(
  options: AcceptOptions<Request>,
  errors: ServerErrors,
  { intent, credentials }: Greeting,
  request: Request,
): Promise<void> {
  // A hook that refuses by throwing returns nothing otherwise. Any other falsy result is a test that failed.
  const agrees = (verdict: unknown): boolean =>
    options.strictHooks ? verdict === true : verdict === undefined || Boolean(verdict);
  if (intent !== "shutdown") {
    if (
      intent === "ping" &&
      (!options.validatePingRequest || agrees(await options.validatePingRequest(credentials, request)))
    )
      return;
    throw Object.assign(new Error("it does not answer that request"), options.maskErrors && { code: "forbidden" });
  }
  let why = "its validateShutdownRequest hook must allow that";
  let reason: string | undefined;
  try {
    if (options.validateShutdownRequest && agrees(await options.validateShutdownRequest(credentials, request))) return;
  } catch (error) {
    why = publicMessage(error, errors);
    reason = codeOf(error);
  }
  throw Object.assign(
    new RMIShutdownRequestDeniedError(`The server refused to shut down: ${why}`),
    reason && { reason },
  );
}
