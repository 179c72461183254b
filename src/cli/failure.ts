import {
  RMICallForbiddenError,
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMIIOFailureError,
  RMIProtocolError,
  RMIResourceUnavailableError,
  RMIShutdownRequestDeniedError,
  RMITimeoutError,
  RMIValidationError,
} from "../base/errors.js";

export const exitCodes = { threw: 1, usage: 2, unreachable: 3, refused: 4, timeout: 5, other: 6 } as const;

/** The command was typed wrongly. */
export class UsageError extends Error {
  override name = "UsageError";
}

/** Holds what a remote method threw, which may be of any class, the library's own included. */
export class Thrown {
  constructor(readonly value: unknown) {}
}

const classesByExitCode = [
  [exitCodes.threw, [Thrown]],
  [exitCodes.usage, [UsageError, RMIConfigurationError]],
  [exitCodes.unreachable, [RMIIOFailureError, RMIProtocolError, RMIResourceUnavailableError]],
  [
    exitCodes.refused,
    [RMIConnectionRefusedError, RMIShutdownRequestDeniedError, RMICallForbiddenError, RMIValidationError],
  ],
  [exitCodes.timeout, [RMITimeoutError]],
] as const;

export function exitCodeOf(error: unknown): number {
  return classesByExitCode.find(([, types]) => types.some((type) => error instanceof type))?.[0] ?? exitCodes.other;
}
