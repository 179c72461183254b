import { RMIIOFailureError, type RMIConnection } from "farcall";
import type { Monitor } from "../../shared/monitor.js";
import { byId } from "../dom.js";
import { onClick, say } from "../notes.js";

/** Only stages the restart. The other panels go on because they fetch what they hold with `keep`. */
export function showRestart({ root: monitor }: RMIConnection<Monitor>): void {
  const [button, note] = [byId("restart"), byId("resume-note")];

  const run = async (): Promise<void> => {
    const before = await monitor.about();
    say(note, "Starting a new process…");
    await monitor.restart().catch((error: unknown) => {
      // If the socket was cut meanwhile, the reply is lost with the old process.
      if (!(error instanceof RMIIOFailureError) || error.outcome === "not-run") throw error;
    });
    // This call waits for the new process, because of `holdCalls`.
    await monitor.echo(0);
    say(note, `Process ${(await monitor.about()).pid} has taken over from ${before.pid}.`, "good");
  };

  onClick(button, note, () => {
    button.ariaDisabled = "true";
    return run().finally(() => (button.ariaDisabled = "false"));
  });
}
