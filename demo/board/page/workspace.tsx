import { useConnectionState } from "farcall/react";
import { useState, type ReactNode } from "react";
import { BOARDS, type BoardName } from "../cards.js";
import { Board } from "./board.js";
import type { Session } from "./connection.js";
import { useNotices } from "./notices.js";
import { Online } from "./online.js";

export function Workspace({ session, onLogOut }: { session: Session; onLogOut: () => void }): ReactNode {
  const [name, setName] = useState<BoardName>(BOARDS.find((board) => `#${board}` === location.hash) ?? "Product");
  const isLive = useConnectionState(session.connection) === "open";
  const notices = useNotices(session);

  function show(board: BoardName): void {
    history.replaceState(null, "", `#${board}`);
    setName(board);
  }

  return (
    <>
      <header>
        <h1>Board</h1>
        <nav>
          {BOARDS.map((other) => (
            <button key={other} aria-pressed={other === name} onClick={() => show(other)}>
              {other}
            </button>
          ))}
        </nav>
        <Online session={session} />
        <span role="status" className={isLive ? "live" : "away"}>
          {isLive ? "Live" : "Reconnecting"}
        </span>
        <div className="account">
          <strong title={session.user.name}>{session.user.name}</strong>
          {session.user.isAdmin && <small>admin</small>}
          <button onClick={onLogOut}>Log out</button>
        </div>
      </header>
      <Board session={session} name={name} notices={notices} />
      {notices.element}
    </>
  );
}
