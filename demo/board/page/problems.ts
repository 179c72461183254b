import { RMIError, RMIValidationError } from "farcall";

/** What to tell the user of a change that failed. */
export function explain(error: unknown): string {
  if (error instanceof RMIValidationError) return error.issues[0].message;
  if (error instanceof RMIError && error.outcome === "unknown")
    return "The server went away. Check whether that was saved.";
  return "That did not work. Try again.";
}
