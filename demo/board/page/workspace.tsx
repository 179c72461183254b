import { useConnectionState, useRemote } from "farcall/react";
import { useState, type ReactNode } from "react";
import { BOARDS, type BoardName } from "../cards.js";
import { Columns } from "./columns.js";
import type { Connection } from "./connection.js";

export function Workspace({ connection }: { connection: Connection }): ReactNode {
  const [name, setName] = useState<BoardName>("Product");
  const isLive = useConnectionState(connection) === "open";
  const user = useRemote(connection, () => connection.root.whoAmI(), []);
  const board = useRemote(connection, () => connection.root.board(name), [name]);

  return (
    <>
      <header>
        <h1>Board</h1>
        <nav>
          {BOARDS.map((other) => (
            <button key={other} aria-pressed={other === name} onClick={() => setName(other)}>
              {other}
            </button>
          ))}
        </nav>
        <span role="status" className={isLive ? "live" : "away"}>
          {isLive ? "Live" : "Reconnecting"}
        </span>
        <strong>{user.value}</strong>
        <button onClick={() => connection.abort()}>Log out</button>
      </header>
      {board.error !== undefined && <p role="alert">This board cannot be opened.</p>}
      {board.value && <Columns connection={connection} board={board.value} />}
    </>
  );
}
