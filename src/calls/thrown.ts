// What becomes of an error that the program throws, on its way to the peer.
import { RMIError, RMITransferError, failureNameOf, guarded, messageOf, type Outcome } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import type { SessionContext, Thrower } from "./feature.js";

/** If `mapError` throws, the original must still not get out. */
function applyMapError(session: SessionContext, error: unknown): unknown {
  const { mapError } = session.owner.options;
  try {
    return mapError?.(error);
  } catch (fault) {
    session.report(fault);
    return new Error("mapError threw");
  }
}

/** Anything can be thrown, such as a revoked Proxy, and no later step may throw for looking at it. */
function readable(error: unknown): unknown {
  try {
    messageOf(error);
    return error;
  } catch {
    return new RMITransferError("what was thrown cannot be read");
  }
}

/** `thrownBy` is the program's code that threw it, if any. `isSent` is false for a one-way call. */
export function publicError(session: SessionContext, error: unknown, thrownBy?: Thrower, isSent = true): unknown {
  const { options, connection } = session.owner;
  const mapped = isSent ? readable(applyMapError(session, error)) : undefined;
  const [sent, errorId] = session.policy.errors?.thrown(readable(error), mapped, thrownBy?.name) ?? [
    mapped ?? readable(error),
  ];
  if (thrownBy !== undefined) {
    guarded(
      () =>
        options.onCallError?.(error, {
          connection: connection as never,
          method: thrownBy.name,
          ...(thrownBy.service && { service: thrownBy.service }),
          errorId,
        }),
      (fault) => session.report(fault),
    );
  }
  return sent;
}

/** The outcome of an RMIError that a method throws is about some other call. To the method's caller, it has run. */
export function asRan(error: unknown): unknown {
  if (!(error instanceof RMIError)) return error;
  // Not by its own constructor, whose parameters are unknown, nor by a field of that name, which a peer can send.
  const copy = Object.setPrototypeOf(
    new Error(messageOf(error), { cause: error }),
    Object.getPrototypeOf(error) as object,
  ) as Error;
  const { cause: _, ...fields } = Object.getOwnPropertyDescriptors(error);
  return Object.defineProperties(copy, { ...fields, outcome: { value: "ran", enumerable: true } });
}

/**
 * The outcome to send for the failures that such an error wraps. If the error is one of the program's own, callers look
 * for the outcome in its cause, so that must not say "not-run". The library's own errors state it themselves.
 */
export function outcomeInside(error: unknown): Outcome | undefined {
  return isObject(error) && failureNameOf(Object.getPrototypeOf(error) as object) ? undefined : "ran";
}
