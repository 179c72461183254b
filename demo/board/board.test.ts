// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { follow } from "farcall/live";
import { connectForTest } from "farcall/testing";
import { openFileStore } from "./server/file-store.js";
import { boardOptions } from "./server/options.js";

const options = () => boardOptions(openFileStore(), { member: "secret", admin: "top secret" });
const logIn = (passcode: string) => connectForTest(options(), { auth: `Ada:${passcode}` });

await test("a wrong passcode is refused", async () => {
  await assert.rejects(logIn("guess"), { code: "RMI_CONNECTION_REFUSED" });
});

await test("a token logs its user in, and cannot be changed", async () => {
  await using first = await logIn("secret");
  const { token } = await first.root.me();
  await using second = await connectForTest(options(), { auth: token });
  assert.equal((await second.root.me()).name, "Ada");
  await assert.rejects(connectForTest(options(), { auth: `X${token}` }), { code: "RMI_CONNECTION_REFUSED" });
});

await test("a card needs a title", async () => {
  await using app = await logIn("secret");
  await assert.rejects(app.root.cards.add("Product", randomUUID(), "  ", "To do"), { code: "RMI_VALIDATION" });
});

await test("only an admin clears the finished cards", async () => {
  await using member = await logIn("secret");
  await assert.rejects(member.root.admin.clearDone("Product"), { code: "RMI_CALL_FORBIDDEN" });
  await using admin = await logIn("top secret");
  await admin.root.cards.add("Product", randomUUID(), "Shipped", "Done");
  await admin.root.admin.clearDone("Product");
  assert.deepEqual(await admin.root.cards.list("Product"), []);
});

await test("a board takes cards after a restart", async () => {
  await using app = await logIn("secret");
  using board = follow(app.connection, () => app.root.cards.watch("Product"));
  await app.restart();
  await app.root.cards.add("Product", randomUUID(), " Ship it ", "Doing");
  await new Promise((resolve) => board.subscribe(({ value }) => value?.length && resolve(value)));
  const [card] = board.state.value!;
  assert.deepEqual([card.title, card.author], ["Ship it", "Ada"]);
});
