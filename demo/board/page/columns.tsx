import type { Remote } from "farcall";
import { useStream } from "farcall/react";
import { useState, type ReactNode } from "react";
import { COLUMNS, type Card } from "../cards.js";
import type { Board } from "../server/api.js";
import type { Connection } from "./connection.js";
import { NewCard } from "./new-card.js";
import { explain } from "./problems.js";

export function Columns({ connection, board }: { connection: Connection; board: Remote<Board> }): ReactNode {
  const { value: cards = [], error } = useStream(connection, () => board.watch(), [board]);
  const [problem, setProblem] = useState("");

  function attempt(change: Promise<void>): void {
    setProblem("");
    change.catch((failure: unknown) => setProblem(explain(failure)));
  }

  function showCard({ id, title, column, author }: Card): ReactNode {
    const mover = (step: number, arrow: string, to = COLUMNS[COLUMNS.indexOf(column) + step]): ReactNode =>
      to && (
        <button aria-label={`Move to ${to}`} title={`Move to ${to}`} onClick={() => attempt(board.move(id, to))}>
          {arrow}
        </button>
      );
    return (
      <li key={id}>
        <p>{title}</p>
        <footer>
          <span>{author}</span>
          {mover(-1, "←")}
          {mover(1, "→")}
          <button aria-label="Remove" title="Remove" onClick={() => attempt(board.remove(id))}>
            ×
          </button>
        </footer>
      </li>
    );
  }

  return (
    <main>
      {error !== undefined && <p role="alert">This board is no longer kept up to date.</p>}
      {problem && <p role="alert">{problem}</p>}
      {COLUMNS.map((column) => {
        const own = cards.filter((card) => card.column === column);
        return (
          <section key={column} aria-label={column}>
            <h2>
              {column} <small>{own.length}</small>
            </h2>
            <ul>{own.map(showCard)}</ul>
            <NewCard add={(title) => board.add(title, column)} />
          </section>
        );
      })}
    </main>
  );
}
