import { useState, type ReactNode } from "react";
import { explain } from "./problems.js";

/** The title stays in the field until the server has it. */
export function NewCard({ add }: { add: (title: string) => Promise<boolean> }): ReactNode {
  const [title, setTitle] = useState("");
  const [problem, setProblem] = useState("");
  const [busy, setBusy] = useState(false);

  async function submit(): Promise<void> {
    setBusy(true);
    setProblem("");
    try {
      if (await add(title)) setTitle("");
      else setProblem("The board is full.");
    } catch (error) {
      setProblem(explain(error));
    }
    setBusy(false);
  }

  return (
    <form onSubmit={(event) => (event.preventDefault(), void submit())}>
      <input
        aria-label="New card"
        placeholder="Add a card"
        value={title}
        readOnly={busy}
        onChange={({ target }) => setTitle(target.value)}
      />
      <button disabled={busy}>{busy ? "Saving" : "Add"}</button>
      {problem && <p role="alert">{problem}</p>}
    </form>
  );
}
