// The line of text in each panel that says what has happened.
import { RMIError, RMIIOFailureError, RMIResourceUnavailableError, RMITimeoutError, type RMIConnection } from "farcall";
import { element } from "./dom.js";

/** The notes that show a failure of the connection. They are out of date once it is back. */
const aboutOutage = new Set<HTMLElement>();

export function say(note: HTMLElement, text: string, tone: "plain" | "good" | "bad" = "plain"): void {
  aboutOutage.delete(note);
  // Unchanged text is left alone, so that a screen reader does not repeat it.
  if (note.textContent !== text) note.textContent = text;
  note.dataset.tone = tone;
}

/** A sentence for a failure of the connection. There is none for an error that a method threw. */
function explainOutage(failure: unknown): string | undefined {
  if (failure instanceof RMITimeoutError) return "The server is not answering.";
  if (failure instanceof RMIIOFailureError) return "The server could not be reached.";
  return failure instanceof RMIResourceUnavailableError ? "The connection to the server was lost." : undefined;
}

/** Says in plain words what went wrong. The error itself is one click away. */
export function sayError(note: HTMLElement, error: unknown): void {
  const { name, message, cause } = error instanceof Error ? error : new Error(String(error));
  // @RMIExceptionRethrow wraps farcall's failure in an error of the program's own.
  const isWrapped = !(error instanceof RMIError) && cause instanceof RMIError;
  const outage = explainOutage(isWrapped ? cause : error);
  const detail = `${name}: ${isWrapped && outage ? `The server did not answer (${cause.code})` : message}`;
  say(note, outage ?? message, "bad");
  note.append(element("details", {}, element("summary", {}, "Details"), element("code", {}, detail)));
  if (outage) aboutOutage.add(note);
}

export function clearOutagesOnReconnect(connection: RMIConnection): void {
  connection.on("state", (state) => {
    if (state === "open") for (const note of aboutOutage) say(note, "");
  });
}

/** What the action throws is shown in `note`. */
export function onClick(button: HTMLElement, note: HTMLElement, action: () => unknown): void {
  button.addEventListener("click", async () => {
    // Unlike `disabled`, this lets a button keep the keyboard's focus.
    if (button.ariaDisabled === "true") return;
    try {
      await action();
    } catch (error) {
      sayError(note, error);
    }
  });
}
