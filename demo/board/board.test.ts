// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import assert from "node:assert/strict";
import { test } from "node:test";
import { keep } from "farcall";
import { connectForTest } from "farcall/testing";
import { boardOptions } from "./server/options.js";
import { Store } from "./server/store.js";

const logIn = (passcode: string) =>
  connectForTest(boardOptions(new Store(), "secret"), { auth: { name: "Ada", passcode } });

await test("a wrong passcode is refused", async () => {
  await assert.rejects(logIn("guess"), { code: "RMI_CONNECTION_REFUSED" });
});

await test("a card needs a title", async () => {
  await using app = await logIn("secret");
  const board = await app.root.board("Product");
  await assert.rejects(board.add("  ", "To do"), { code: "RMI_VALIDATION" });
});

await test("a board takes cards after a restart", async () => {
  await using app = await logIn("secret");
  const board = await keep(app.connection, () => app.root.board("Product"));
  await app.restart();
  await board.add(" Ship it ", "Doing");
  const { value: cards } = await (await board.watch()).next();
  assert.deepEqual([cards[0].title, cards[0].author], ["Ship it", "Ada"]);
});
