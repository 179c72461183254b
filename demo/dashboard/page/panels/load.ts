import type { Monitor } from "../../shared/monitor.js";
import { byId } from "../dom.js";
import { onClick, say } from "../notes.js";

const IN_FLIGHT = 256;

/** Keeps many calls in flight. farcall puts those of one tick into one frame. */
export function showLoad(monitor: Monitor): void {
  const [button, note] = [byId("load"), byId("load-note")];
  let running: AbortController | undefined;

  onClick(button, note, async () => {
    if (running) return running.abort();
    const run = (running = new AbortController());
    run.signal.onabort = () => {
      running = undefined;
      button.textContent = "Start load";
    };
    button.textContent = "Stop load";
    say(note, "");

    const keepCalling = async (): Promise<void> => {
      for (let number = 0; !run.signal.aborted; number++) await monitor.echo(number);
    };
    await Promise.all(Array.from({ length: IN_FLIGHT }, keepCalling)).finally(() => run.abort());
  });
}
