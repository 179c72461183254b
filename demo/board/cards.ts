// What the server and the page agree on.
export const BOARDS = ["Product", "Office"] as const;
export const COLUMNS = ["To do", "Doing", "Done"] as const;

export type BoardName = (typeof BOARDS)[number];
export type Column = (typeof COLUMNS)[number];

export interface Card {
  id: string;
  title: string;
  column: Column;
  author: string;
  /** A removed card stays for a while, so that it can be restored. */
  removedAt?: number | undefined;
}

export interface User {
  name: string;
  isAdmin: boolean;
}

export const isShown = (card: Card): boolean => card.removedAt === undefined;

/** The server stores this result, and the page shows it before the server has answered. */
export function withChange(cards: readonly Card[], id: string, change: Partial<Card>): Card[] {
  return cards.map((card) => (card.id === id ? { ...card, ...change } : card));
}
