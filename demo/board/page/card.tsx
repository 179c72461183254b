import { useEffect, useRef, type MouseEvent, type ReactNode } from "react";
import { COLUMNS, type Card, type Column } from "../cards.js";
import { Avatar } from "./avatar.js";

interface Props {
  card: Card;
  move: (to: Column) => void;
  remove: () => void;
}

/** The card that the user last acted on, and with which button. A card that moves gets new elements. */
let lastUsed: { id: string; button: string; byKeyboard: boolean } | undefined;

export function CardView({ card: { id, title, column, author }, move, remove }: Props): ReactNode {
  const element = useRef<HTMLLIElement>(null);
  useEffect(() => {
    if (lastUsed?.id !== id || document.activeElement !== document.body) return;
    const find = (selector: string): HTMLElement | null => element.current!.querySelector(selector);
    (find(`.${lastUsed.button}`) ?? find("footer button"))!.focus({ preventScroll: !lastUsed.byKeyboard });
  }, [id]);

  function button(name: string, label: string, symbol: string, act: () => void): ReactNode {
    function onClick({ detail: clicks }: MouseEvent): void {
      // The second click of a double click lands on the card that has taken this one's place.
      if (clicks > 1) return;
      lastUsed = { id, button: name, byKeyboard: clicks === 0 };
      act();
    }
    return (
      <button className={name} aria-label={`${label}: ${title}`} title={label} onClick={onClick}>
        {symbol}
      </button>
    );
  }

  const [before, after] = [-1, 1].map((step): Column | undefined => COLUMNS[COLUMNS.indexOf(column) + step]);
  return (
    <li ref={element}>
      <p>{title}</p>
      {button("remove", "Remove", "×", remove)}
      <footer>
        <Avatar name={author} />
        <span>{author}</span>
        {before && button("back", `Move to ${before}`, "←", () => move(before))}
        {after && button("forward", `Move to ${after}`, "→", () => move(after))}
      </footer>
    </li>
  );
}
