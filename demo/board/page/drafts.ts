// What the user has typed is kept outside the components, so it survives a change of board, a new login and a reload.
import { useSyncExternalStore } from "react";

export interface Draft {
  /** The id of the card to be. Sending the same draft twice therefore adds one card. */
  id: string;
  title: string;
  isSaving?: boolean;
}

const drafts = new Map<string, Draft>();
const listeners = new Set<() => void>();

function subscribe(listener: () => void): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export function draftOf(title: string): Draft {
  return { id: crypto.randomUUID(), title };
}

export function useDraft(key: string): [Draft, (draft: Draft) => void] {
  function read(): Draft {
    if (!drafts.has(key)) drafts.set(key, (JSON.parse(sessionStorage.getItem(key) ?? "null") as Draft) ?? draftOf(""));
    return drafts.get(key)!;
  }
  function write(draft: Draft): void {
    drafts.set(key, draft);
    sessionStorage.setItem(key, JSON.stringify({ ...draft, isSaving: false }));
    for (const listener of listeners) listener();
  }
  return [useSyncExternalStore(subscribe, read), write];
}
