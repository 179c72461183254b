// The guide's app, built and run as it is deployed.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { buildBoard, startBoard } from "../node-tests/support/board-demo.js";
import { add, card, logIn, status } from "./support/board.js";
import { openPage } from "./support/pages.js";

describe("the guide's board", function () {
  this.timeout(120_000);
  let folder: string;
  before(async () => (folder = await buildBoard()));
  beforeEach(() => rmSync(join(folder, "cards.json"), { force: true }));
  after(() => rmSync(folder, { recursive: true }));

  const start = (env?: object) => startBoard(folder, env);

  it("lets in only those with the passcode, and logs out", async () => {
    const page = await logIn(await openPage((await start()).url), "Ada", "guess");
    await page.getByRole("alert").getByText("did not accept").waitFor();
    await logIn(page, "Ada");
    await page.getByRole("banner").getByText("Ada").waitFor();
    await page.getByRole("button", { name: "Log out" }).click();
    await page.getByLabel("Passcode").waitFor();
  });

  it("shows what the server finds wrong with a card, and each change to everyone on that board", async () => {
    const { url } = await start();
    const ada = await logIn(await openPage(url), "Ada");
    const bo = await logIn(await openPage(url), "Bo");
    await add(ada, "   ");
    await ada.getByRole("alert").getByText("A card needs a title").waitFor();
    await add(ada, "<b>Write</b> it");
    await card(bo, "To do", "<b>Write</b> it").getByText("Ada").waitFor();
    await bo.getByLabel("Move to Doing").click();
    await card(ada, "Doing", "Write").waitFor();

    await bo.getByRole("button", { name: "Office" }).click();
    await add(bo, "Buy tea");
    await card(bo, "To do", "Buy tea").waitFor();
    expect([await ada.getByRole("listitem").count(), await bo.getByRole("listitem").count()]).to.deep.equal([1, 1]);
    await ada.getByLabel("Remove").click();
    await ada.getByRole("listitem").waitFor({ state: "detached" });
  });

  for (const [signal, code] of [
    ["SIGTERM", 0],
    ["SIGKILL", null],
  ] as const) {
    it(`goes on after a ${signal} and a new server, with the card that was added in between`, async () => {
      const { url, PORT, stop } = await start();
      const ada = await logIn(await openPage(url), "Ada");
      const bo = await logIn(await openPage(url), "Bo");
      await add(ada, "Before");
      await Promise.all([ada, bo].map((page) => card(page, "To do", "Before").waitFor()));

      expect(await stop(signal)).to.equal(code);
      await status(ada, "Reconnecting");
      await add(ada, "Between");
      await ada.getByRole("button", { name: "Saving" }).waitFor();
      await start({ PORT });
      await Promise.all([ada, bo].map((page) => card(page, "To do", "Between").waitFor()));
      await card(bo, "To do", "Before").getByLabel("Move to Doing").click();
      await card(ada, "Doing", "Before").waitFor();
      await status(ada, "Live");
      expect([await ada.getByRole("listitem").count(), await ada.getByRole("alert").count()]).to.deep.equal([2, 0]);
    });
  }

  it("asks for a login again if the new server has another passcode", async () => {
    const { url, PORT, stop } = await start();
    const page = await logIn(await openPage(url), "Ada");
    await status(page, "Live");
    await stop("SIGTERM");
    await start({ PORT, PASSCODE: "changed" });
    await status(await logIn(page, "Ada", "changed"), "Live");
  });
});
