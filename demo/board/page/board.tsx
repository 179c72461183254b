import { useLive } from "farcall/react";
import type { ReactNode } from "react";
import { COLUMNS, isShown, withChange, type BoardName, type Card, type Column } from "../cards.js";
import { CardView } from "./card.js";
import type { Session } from "./connection.js";
import type { Draft } from "./drafts.js";
import { NewCard } from "./new-card.js";
import type { Notices } from "./notices.js";

const GONE = "the card no longer exists";

export function Board({ session, name, notices }: { session: Session; name: BoardName; notices: Notices }): ReactNode {
  const { connection, repeatable: api, user } = session;
  const { value: cards, error, stale, mutate } = useLive(connection, () => connection.root.cards.watch(name), [name]);

  function add({ id, title }: Draft, column: Column): Promise<boolean> {
    const saved = mutate(() => api.cards.add(name, id, title, column));
    return notices.report(saved, `add “${title}”`, "the board is full");
  }

  function move({ id, title }: Card, column: Column): void {
    const saved = mutate(
      () => api.cards.move(name, id, column),
      (cards) => withChange(cards, id, { column }),
    );
    void notices.report(saved, `move “${title}”`, GONE);
  }

  function remove(card: Card): void {
    const saved = mutate(
      () => api.cards.remove(name, card.id),
      (cards) => withChange(cards, card.id, { removedAt: 0 }),
    );
    void notices.report(saved, `remove “${card.title}”`, GONE);
    notices.offerUndo(`Removed “${card.title}”.`, () => restore(card));
  }

  function restore({ id, title }: Card): void {
    const saved = mutate(
      () => api.cards.restore(name, id),
      (cards) => withChange(cards, id, { removedAt: undefined }),
    );
    void notices.report(saved, `restore “${title}”`, GONE);
  }

  function clearDone(): void {
    if (!confirm("Delete all the cards in Done? This cannot be undone.")) return;
    // This is not safe to repeat: a second run would delete the cards that were finished in between.
    void notices.report(
      mutate(() => connection.root.admin.clearDone(name)),
      "clear Done",
    );
  }

  return (
    <main aria-busy={!cards || stale}>
      {error !== undefined && <p role="alert">This board cannot be loaded at the moment, and may be out of date.</p>}
      {COLUMNS.map((column) => {
        const own = cards?.filter((card) => card.column === column && isShown(card));
        return (
          <section key={column} aria-label={column}>
            <div className="heading">
              <h2>
                {column} <small>{own?.length ?? "…"}</small>
              </h2>
              {column === "Done" && user.isAdmin && <button onClick={clearDone}>Clear</button>}
            </div>
            <ul>
              {own?.map((card) => (
                <CardView key={card.id} card={card} move={(to) => move(card, to)} remove={() => remove(card)} />
              ))}
            </ul>
            <NewCard draftKey={`${user.name}:${name}:${column}`} column={column} add={(draft) => add(draft, column)} />
          </section>
        );
      })}
    </main>
  );
}
