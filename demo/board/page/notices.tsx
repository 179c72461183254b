import { useEffect, useState, type ReactNode } from "react";
import type { Session } from "./connection.js";
import { explainChange } from "./problems.js";

export interface Notices {
  /** Shows why a change failed, if it does. A result of false is a refusal. Resolves to whether it was saved. */
  report(change: Promise<boolean | void>, action: string, whyRefused?: string): Promise<boolean>;
  offerUndo(text: string, undo: () => void): void;
  element: ReactNode;
}

interface Notice {
  /** Each offer to undo gets new elements, so that its button takes the focus. */
  key?: string;
  text: string;
  undo?: () => void;
}

/** One message at the bottom of the screen. It stays until the next change. A problem also ends with the outage. */
export function useNotices({ connection }: Session): Notices {
  const [notice, setNotice] = useState<Notice>();
  useEffect(
    () => connection.on("state", (state) => state === "open" && setNotice((shown) => shown?.undo && shown)),
    [connection],
  );

  async function report(change: Promise<boolean | void>, action: string, whyRefused?: string): Promise<boolean> {
    setNotice(undefined);
    const text = await change.then(
      (result) => result === false && `Could not ${action}, because ${whyRefused}.`,
      (error: unknown) => explainChange(action, error),
    );
    if (text) setNotice({ text });
    return !text;
  }

  const element = notice && (
    <aside key={notice.key} className={notice.undo ? "notice" : "notice problem"}>
      <p id="notice" role={notice.undo ? undefined : "alert"}>
        {notice.text}
      </p>
      {notice.undo && (
        <button className="undo" aria-describedby="notice" autoFocus onClick={notice.undo}>
          Undo
        </button>
      )}
      <button aria-label="Dismiss" onClick={() => setNotice(undefined)}>
        ×
      </button>
    </aside>
  );
  return { report, offerUndo: (text, undo) => setNotice({ key: crypto.randomUUID(), text, undo }), element };
}
