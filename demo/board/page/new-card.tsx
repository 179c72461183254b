import type { ReactNode } from "react";
import { draftOf, useDraft, type Draft } from "./drafts.js";

interface Props {
  draftKey: string;
  column: string;
  /** Resolves to whether the card was added. */
  add: (draft: Draft) => Promise<boolean>;
}

/** The title stays in the field until the server has it. */
export function NewCard({ draftKey, column, add }: Props): ReactNode {
  const [draft, setDraft] = useDraft(draftKey);

  async function submit(): Promise<void> {
    if (draft.isSaving) return;
    setDraft({ ...draft, isSaving: true });
    setDraft((await add(draft)) ? draftOf("") : draft);
  }

  return (
    <form onSubmit={(event) => (event.preventDefault(), void submit())}>
      <input
        aria-label={`New card in ${column}`}
        placeholder="Add a card"
        value={draft.title}
        readOnly={draft.isSaving}
        onChange={({ target }) => setDraft(draftOf(target.value))}
      />
      <button aria-disabled={draft.isSaving}>{draft.isSaving ? "Saving" : "Add"}</button>
    </form>
  );
}
