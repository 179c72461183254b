import { postgresTopic } from "farcall/topics";
import pg from "pg";
import type { BoardName, Card } from "../cards.js";
import type { Store } from "./store.js";

// The lock lets several servers start at once.
const SCHEMA = `
  SELECT pg_advisory_xact_lock(8410);
  CREATE TABLE IF NOT EXISTS boards (name text PRIMARY KEY, version integer NOT NULL, cards json NOT NULL)`;

// This writes nothing if another server has changed the board since it was read.
const SAVE = `
  INSERT INTO boards VALUES ($1, $2::integer + 1, $3)
  ON CONFLICT (name) DO UPDATE SET version = excluded.version, cards = excluded.cards WHERE boards.version = $2`;

interface Row {
  version: number;
  cards: Card[];
}

/** A store that any number of servers can share. */
export async function openPostgresStore(connectionString: string): Promise<Store> {
  const onError = (error: unknown): void => console.error(`PostgreSQL: ${String(error)}`);
  const pool = new pg.Pool({ connectionString }).on("error", onError);
  await pool.query(SCHEMA);
  const changes = postgresTopic<BoardName>(pool, "board changes", { onError });

  async function load(board: BoardName): Promise<Row> {
    const { rows } = await pool.query<Row>("SELECT version, cards FROM boards WHERE name = $1", [board]);
    return rows[0] ?? { version: 0, cards: [] };
  }

  return {
    changes,
    presence: postgresTopic(pool, "board presence", { onError }),
    read: async (board) => (await load(board)).cards,
    async update(board, change) {
      for (;;) {
        const { version, cards } = await load(board);
        const changed = change(cards);
        const { rowCount } = await pool.query(SAVE, [board, version, JSON.stringify(changed)]);
        if (rowCount === 0) continue;
        changes.publish(board);
        return changed;
      }
    },
    close: () => pool.end(),
  };
}
