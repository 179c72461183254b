import type { RMIConnection } from "farcall";
import { inspect } from "farcall/inspector";
import { byId } from "../dom.js";

export function showInspectorButton(connection: RMIConnection): void {
  const button = byId("inspect");
  let remove: (() => void) | undefined;

  button.ariaDisabled = "false";
  button.addEventListener("click", () => {
    remove?.();
    remove = remove ? undefined : inspect(connection);
    button.ariaPressed = String(remove !== undefined);
  });
}
