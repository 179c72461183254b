import type { RMIConnection } from "farcall";
import { LEDGER_SIZE, type Ledger, type Line } from "../../shared/line.js";
import { byId, element } from "../dom.js";
import { onClick, say } from "../notes.js";

const CUT_AT = 15;
const PAUSE = 70;
const MAKING = `Making ${LEDGER_SIZE} numbered calls…`;
const LOST_SESSION =
  "The run ended at the red cells: the ledger was in a process that is gone. A session survives a broken socket, but not a restart.";

/** Makes numbered calls at a steady pace, has the socket cut under them, and compares notes with the server. */
export function showResume(connection: RMIConnection, line: Line): void {
  const [button, note] = [byId("cut"), byId("resume-note")];
  const cells = Array.from({ length: LEDGER_SIZE }, () => element("span", {}));
  byId("ledger").append(...cells);
  const failures = (): number => cells.filter(({ className }) => className === "failed").length;

  const record = async (ledger: Ledger, entry: number): Promise<void> => {
    const cell = cells[entry];
    const whileDown = connection.state !== "open";
    cell.className = "waiting";
    // An ordinary call, with no retry.
    cell.className = await ledger.record(entry).then(
      () => (whileDown ? "resumed" : "answered"),
      () => "failed",
    );
  };

  const run = async (): Promise<void> => {
    for (const cell of cells) cell.className = "";
    say(byId("ledger-note"), "");
    say(note, MAKING);
    using ledger = await line.openLedger();

    const calls: Promise<void>[] = [];
    for (let entry = 0; entry < LEDGER_SIZE && failures() === 0; entry++) {
      // If this call fails, so do the numbered ones, which show it.
      if (entry === CUT_AT) calls.push(line.cut().catch(() => {}));
      calls.push(record(ledger, entry));
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
    }
    await Promise.all(calls);
    if (failures() > 0) {
      if (note.textContent === MAKING) say(note, "");
      return say(byId("ledger-note"), LOST_SESSION);
    }

    const entries = await ledger.entries();
    if (entries.length !== LEDGER_SIZE || entries.some((entry, index) => entry !== index)) {
      throw new Error(`The server ran these calls: ${entries.join(", ")}`);
    }
    say(note, `Nothing lost: the server ran all ${entries.length}, once each, in order.`, "good");
  };

  onClick(button, note, () => {
    button.ariaDisabled = "true";
    return run().finally(() => (button.ariaDisabled = "false"));
  });
}
