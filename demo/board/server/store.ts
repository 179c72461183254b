import { EventEmitter, once } from "node:events";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import type { BoardName, Card } from "../cards.js";

/** Stands for a database. It is all that outlives the process; without a file, it is for tests. */
export class Store {
  readonly #file: string | undefined;
  readonly #changes = new EventEmitter().setMaxListeners(0);
  #boards: Record<BoardName, readonly Card[]> = { Product: [], Office: [] };

  constructor(file?: string) {
    this.#file = file;
    if (file && existsSync(file)) this.#boards = JSON.parse(readFileSync(file, "utf8")) as Record<BoardName, Card[]>;
  }

  update(name: BoardName, change: (cards: readonly Card[]) => readonly Card[]): readonly Card[] {
    const boards = { ...this.#boards, [name]: change(this.#boards[name]) };
    if (this.#file) {
      // A process that is killed while it writes leaves the old file whole.
      writeFileSync(`${this.#file}.new`, JSON.stringify(boards));
      renameSync(`${this.#file}.new`, this.#file);
    }
    this.#boards = boards;
    this.#changes.emit(name);
    return boards[name];
  }

  /** The cards as they are, and again after each change. A slow reader skips to the latest. */
  async *watch(name: BoardName, signal: AbortSignal): AsyncGenerator<readonly Card[]> {
    for (;;) {
      const cards = this.#boards[name];
      yield cards;
      if (cards === this.#boards[name]) await once(this.#changes, name, { signal });
    }
  }
}
