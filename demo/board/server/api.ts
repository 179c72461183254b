// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import { RMICallForbiddenError, checked, namespace, type RMIConnection, type RMIInterceptor } from "farcall";
import { Presence, live } from "farcall/live";
import { z } from "zod";
import { BOARDS, COLUMNS, isShown, withChange, type BoardName, type Card, type User } from "../cards.js";
import type { Store } from "./store.js";

const Board = z.enum(BOARDS);
const Column = z.enum(COLUMNS);
const Id = z.uuid();
const Title = z.string().trim().min(1, "A card needs a title").max(120, "A title has at most 120 characters");

const MAX_CARDS = 200;
const MAX_REMOVED_CARDS = 20;

const adminsOnly: RMIInterceptor = (call, next) => {
  if (!(call.connection.identity as User).isAdmin) throw new RMICallForbiddenError("Only an admin may do that");
  return next();
};

function withoutOldRemovals(cards: Card[]): Card[] {
  const removed = cards.filter((card) => !isShown(card)).sort((a, b) => b.removedAt! - a.removedAt!);
  const old = removed.slice(MAX_REMOVED_CARDS);
  return cards.filter((card) => !old.includes(card));
}

/** Returns the function that makes each connection's root. */
export function createApi(store: Store, tokenFor: (user: User) => string) {
  // Every user may see the same cards, so all share one live value: each change is read and compared once.
  const liveBoard = (board: BoardName) =>
    live(() => store.read(board), { on: store.changes, when: (changed) => changed === board, refreshEvery: 60_000 });
  const boards = { Product: liveBoard("Product"), Office: liveBoard("Office") };
  const presence = new Presence<User>(store.presence);

  async function change(board: BoardName, id: string, fields: Partial<Card>): Promise<boolean> {
    const cards = await store.update(board, (cards) => withoutOldRemovals(withChange(cards, id, fields)));
    return cards.some((card) => card.id === id);
  }

  return (connection: RMIConnection) => {
    const user = connection.identity as User;
    return {
      me: checked([], () => ({ ...user, token: tokenFor(user) }), {
        description: "The user, and a token to log in with.",
      }),

      cards: namespace({
        watch: checked([Board], (board) => boards[board]),

        list: checked(
          [Board],
          async (board) =>
            (await store.read(board))
              .filter(isShown)
              .map(({ id, title, column, author }) => ({ id, title, column, author })),
          {
            description: "The cards of a board.",
          },
        ),

        add: checked(
          [Board, Id, Title, Column],
          async (board, id, title, column) => {
            const has = (cards: readonly Card[]) => cards.some((card) => card.id === id);
            const isFull = (cards: readonly Card[]) => cards.filter(isShown).length >= MAX_CARDS;
            const card = { id, title, column, author: user.name };
            return has(await store.update(board, (cards) => (has(cards) || isFull(cards) ? cards : [...cards, card])));
          },
          {
            description: "Adds a card, unless its id is there already. False if the board is full.",
            returns: z.boolean(),
          },
        ),

        // Each of these returns false if the card no longer exists.
        move: checked([Board, Id, Column], (board, id, column) => change(board, id, { column })),
        remove: checked([Board, Id], (board, id) => change(board, id, { removedAt: Date.now() })),
        restore: checked([Board, Id], (board, id) => change(board, id, { removedAt: undefined })),
      }),

      people: namespace({
        join: () => presence.join(connection, user),
        online: () => presence.list,
      }),

      admin: namespace(
        {
          clearDone: checked([Board], async (board) => {
            await store.update(board, (cards) => cards.filter(({ column }) => column !== "Done"));
          }),
        },
        { interceptors: adminsOnly },
      ),
    };
  };
}

export type Api = ReturnType<ReturnType<typeof createApi>>;
