import type { Topic } from "farcall";
import type { BoardName, Card } from "../cards.js";

/** All that outlives a server, and all that several servers share. */
export interface Store {
  /** Has the name of a board after each change to it. */
  readonly changes: Topic<BoardName>;
  /** On which the servers tell each other who is online. A single server needs none. */
  readonly presence?: Topic;
  read(board: BoardName): Promise<readonly Card[]>;
  /** Stores what `change` returns, and returns that. No other change to the board comes in between. */
  update(board: BoardName, change: (cards: readonly Card[]) => readonly Card[]): Promise<readonly Card[]>;
  close(): Promise<void>;
}
