import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { Topic } from "farcall";
import type { BoardName, Card } from "../cards.js";
import type { Store } from "./store.js";

type Boards = Record<BoardName, readonly Card[]>;

/** The store of a single server. Without a file it keeps the cards in memory, for tests. */
export function openFileStore(file?: string): Store {
  const changes = new Topic<BoardName>();
  let boards: Boards = { Product: [], Office: [] };
  if (file && existsSync(file)) boards = JSON.parse(readFileSync(file, "utf8")) as Boards;

  return {
    changes,
    read: async (board) => boards[board],
    async update(board, change) {
      const changed = { ...boards, [board]: change(boards[board]) };
      if (file) {
        // A process that is killed while it writes leaves the old file whole.
        writeFileSync(`${file}.new`, JSON.stringify(changed));
        renameSync(`${file}.new`, file);
      }
      boards = changed;
      changes.publish(board);
      return changed[board];
    },
    close: async () => {},
  };
}
