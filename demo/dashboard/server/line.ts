import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { LEDGER_SIZE, Ledger, Line, OUTAGE } from "../shared/line.js";

class MemoryLedger extends Ledger {
  readonly #entries: number[] = [];

  override async record(entry: number): Promise<void> {
    if (this.#entries.length === LEDGER_SIZE) throw new RangeError("The ledger is full");
    this.#entries.push(entry);
  }

  override async entries(): Promise<number[]> {
    return this.#entries;
  }
}

/** Only stages the accident. Surviving it takes no code, here or in the page. */
export class SocketLine extends Line {
  #socket: Socket | undefined;
  #outage: Promise<void> | undefined;

  /** Takes the session's first socket, and each one that resumes it. */
  async plugIn(socket: Socket): Promise<this> {
    await this.#outage;
    this.#socket = socket;
    return this;
  }

  override async cut(): Promise<void> {
    this.#outage = sleep(OUTAGE, undefined, { ref: false });
    this.#socket?.destroy();
  }

  override async openLedger(): Promise<Ledger> {
    return new MemoryLedger();
  }
}
