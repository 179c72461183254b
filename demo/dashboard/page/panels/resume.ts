import type { RMIConnection } from "farcall";
import { LEDGER_SIZE, type Ledger, type Line } from "../../shared/line.js";
import { byId, element, onClick, say } from "../dom.js";

const CUT_AT = 15;
const PAUSE = 70;

/** Makes numbered calls at a steady pace, has the socket cut under them, and compares notes with the server. */
export function showResume(connection: RMIConnection, line: Line): void {
  const [button, note] = [byId("cut"), byId("resume-note")];
  const cells = Array.from({ length: LEDGER_SIZE }, () => element("span", {}));
  byId("ledger").append(...cells);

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
    say(note, `Making ${LEDGER_SIZE} numbered calls…`);
    using ledger = await line.openLedger();

    const calls: Promise<void>[] = [];
    for (let entry = 0; entry < LEDGER_SIZE; entry++) {
      if (entry === CUT_AT) calls.push(line.cut());
      calls.push(record(ledger, entry));
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
    }
    await Promise.all(calls);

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
