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
}
