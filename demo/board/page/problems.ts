import { RMICallForbiddenError, RMIConnectionRefusedError, RMIError, RMIValidationError } from "farcall";

/** What to tell the user about a change that failed. `action` is such as `move “Buy tea”`. */
export function explainChange(action: string, error: unknown): string {
  if (error instanceof RMIValidationError) return `${error.issues[0].message}.`;
  if (error instanceof RMICallForbiddenError) return `You are not allowed to ${action}.`;
  if (!(error instanceof RMIError)) return `Could not ${action}, because of an error on the server. Try again.`;
  if (error.outcome === "not-run") return `Could not ${action}, because the server is not available. Try again.`;
  return `The server went away as you tried to ${action}. Check whether that was saved.`;
}

/** What to tell the user about a login that failed. `isReturning` says that it had been accepted before. */
export function explainLogin(error: unknown, isReturning: boolean): string {
  if (!(error instanceof RMIConnectionRefusedError)) return "The server cannot be reached.";
  if (error.reason !== "unauthenticated")
    return "There were too many attempts from your network. Wait a minute, then try again.";
  return isReturning
    ? "Your login has expired, or the passcode has changed. Log in again; your drafts are still here."
    : "The server did not accept that passcode.";
}
