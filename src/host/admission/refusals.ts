// The kinds of refusal, and what a refused client is told.
import {
  RMIConnectionRefusedError,
  RMIError,
  RMIShutdownRequestDeniedError,
  messageOf,
  toReason,
} from "../../base/errors.js";
import type { Ending } from "../../link/wire.js";
import type { ServerErrors } from "../errors/error-policy.js";
import { isNetworkError } from "../errors/network-errors.js";

/** The errors that the library has made, whose messages are never masked. Only a "result" is a failed login. */
const kinds = new WeakMap<object, "own" | "address" | "result">();

/** Marks a refusal that no hook has caused. */
export function ownRefusal<E extends Error>(error: E): E {
  kinds.set(error, "own");
  return error;
}

/** Marks a refusal of the server's own, after which the client may try again. */
export function temporary(error: Error): Error {
  return Object.assign(ownRefusal(error), { retry: true });
}

export function addressRefusal(error: Error): Error {
  kinds.set(temporary(error), "address");
  return error;
}

/** The error for a hook that has refused by its result, with `strictHooks`. */
export function refusalByResult(message: string, code: string): Error {
  const error = Object.assign(new Error(message), { code });
  kinds.set(error, "result");
  return error;
}

export function serverIsClosing(): Error {
  return temporary(new Error("it is closing"));
}

export function isOwnRefusal(cause: unknown): boolean {
  return kinds.get(cause as object) === "own" || isAddressRefusal(cause);
}

/** Whether the client was refused by one of the limits for each address. */
export function isAddressRefusal(cause: unknown): boolean {
  return kinds.get(cause as object) === "address";
}

function retryOf(cause: unknown): unknown {
  return (cause as { retry?: unknown } | undefined)?.retry;
}

/** Whether the error says that the client may try again, or is a network error that does not forbid it. */
export function isTemporary(cause: unknown): boolean {
  return (retryOf(cause) ?? isNetworkError(cause)) === true;
}

/** Whether the error forbids even the second attempt that a refused client otherwise gets. */
export function isFinal(cause: unknown): boolean {
  return retryOf(cause) === false;
}

/** Whether what a hook has thrown says that the client's credentials are wrong. */
export function isWrongGuess(cause: unknown): boolean {
  return !isOwnRefusal(cause) && !isTemporary(cause);
}

/** The `code` that the program has given an error. Those of the library, the system and the network are not passed on. */
export function reasonOf(cause: unknown): string | undefined {
  const { code, syscall } = (cause ?? {}) as { code?: unknown; syscall?: unknown };
  return cause instanceof RMIError || syscall !== undefined || isNetworkError(cause) ? undefined : toReason(code);
}

/** The text that a client may read of what a hook has thrown. An error with a reason is expected, and is not printed. */
export function publicMessage(cause: unknown, errors: ServerErrors): string {
  if (kinds.has(cause as object)) return messageOf(cause);
  const reason = reasonOf(cause);
  const masked = errors.conceal(cause, reason ? undefined : "a hook threw");
  if (masked) return reason ?? masked.message;
  // The message of a network error names the server's own hosts.
  return isNetworkError(cause) ? "it cannot reach a service that it needs" : messageOf(cause);
}

/** `mayRetry` applies unless the error says otherwise. */
export function refusalFor(cause: unknown, errors: ServerErrors, mayRetry?: boolean): Ending {
  const retry = (retryOf(cause) ?? (mayRetry || isNetworkError(cause))) === true;
  if (cause instanceof RMIShutdownRequestDeniedError) return { error: cause, retry, reason: cause.reason };
  const error = new RMIConnectionRefusedError(`The server refused the connection: ${publicMessage(cause, errors)}`);
  return { error, retry, reason: reasonOf(cause) };
}
