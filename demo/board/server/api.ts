// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import { randomUUID } from "node:crypto";
import { checked, currentCall, remote } from "farcall";
import { z } from "zod";
import { BOARDS, COLUMNS, type BoardName, type Card } from "../cards.js";
import type { Store } from "./store.js";

const Title = z.string().trim().min(1, "A card needs a title").max(120, "A title has at most 120 characters");
const MAX_CARDS = 200;

function openBoard(store: Store, name: BoardName, author: string) {
  return remote({
    watch: () => store.watch(name, currentCall()!.signal),

    /** False if the board is full. */
    add: checked([Title, z.enum(COLUMNS)], (title, column) => {
      const card: Card = { id: randomUUID(), title, column, author };
      return store.update(name, (cards) => (cards.length < MAX_CARDS ? [...cards, card] : cards)).includes(card);
    }),

    move: checked([z.uuid(), z.enum(COLUMNS)], (id, column) => {
      store.update(name, (cards) => cards.map((card) => (card.id === id ? { ...card, column } : card)));
    }),

    remove: checked([z.uuid()], (id) => {
      store.update(name, (cards) => cards.filter((card) => card.id !== id));
    }),
  });
}

/** All that one user can reach. */
export function createApi(store: Store, user: string) {
  return {
    whoAmI: () => user,
    board: checked([z.enum(BOARDS)], (name) => openBoard(store, name, user)),
  };
}

export type Api = ReturnType<typeof createApi>;
export type Board = ReturnType<typeof openBoard>;
