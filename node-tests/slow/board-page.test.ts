import { randomUUID } from "node:crypto";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import type { Page } from "playwright";
import { add, card, column, logIn, status } from "../../browser-tests/support/board.js";
import { openPage } from "../../browser-tests/support/pages.js";
import { buildBoard, startBoard } from "../support/board-demo.js";
import { until } from "../support/waiting.js";

const json = (login: string) => ({ "content-type": "application/json", authorization: `Bearer ${login}` });
const titles = (page: Page) => page.locator("li p").allTextContents();
const hasFocus = (page: Page, name: string) => page.getByRole("button", { name }).and(page.locator(":focus")).waitFor();

describe("the page of the board demo", function () {
  this.timeout(120_000);
  let folder: string;
  before(async () => (folder = await buildBoard()));
  beforeEach(() => rmSync(join(folder, "cards.json"), { force: true }));
  after(() => rmSync(folder, { recursive: true }));

  const start = (env?: object) => startBoard(folder, env);

  /** Writes cards.json as version 0.2 did. */
  function storeCards(...titles: string[]) {
    const Product = titles.map((title) => ({ id: randomUUID(), title, column: "To do", author: "Cy" }));
    writeFileSync(join(folder, "cards.json"), JSON.stringify({ Product, Office: [] }));
    return Product;
  }

  it("keeps the login through a reload, and the draft through a new login, whose reason it gives", async () => {
    const { url, PORT, stop } = await start();
    const page = await logIn(await openPage(url), "Ada");
    const field = column(page, "Doing").getByLabel("New card");
    await field.fill("Half a thought");
    await page.reload();
    expect(await field.inputValue()).to.equal("Half a thought");
    await stop("SIGTERM");
    await start({ PORT, PASSCODE: "changed" });
    await page.getByRole("alert").getByText("the passcode has changed").waitFor();
    expect(await page.getByLabel("Your name").inputValue()).to.equal("Ada");
    await logIn(page, "Ada", "changed");
    expect(await field.inputValue()).to.equal("Half a thought");
  });

  it("tells a lock-out from a wrong passcode", async () => {
    const { url } = await startBoard(folder, {}, /^(.*maxRefusalsPerAddress.*\n)?$/);
    const guess = () => fetch(`${url}rpc/me`, { method: "POST", body: "[]", headers: json("Eve:guess") });
    await until(async () => (await guess()).status !== 401);
    await (await logIn(await openPage(url), "Ada")).getByRole("alert").getByText("too many attempts").waitFor();
  });

  it("shows a move at once in an outage, and loses no change or draft when the user switches boards", async () => {
    storeCards("Old");
    const { url, PORT, stop } = await start();
    const page = await logIn(await openPage(url), "Ada");
    await card(page, "To do", "Old").waitFor();
    await stop("SIGTERM");
    await status(page, "Reconnecting");
    await page.getByLabel("Move to Doing: Old").click();
    await card(page, "Doing", "Old").waitFor();
    await add(page, "Waiting");
    await column(page, "Done").getByLabel("New card").fill("A draft");
    await page.getByRole("button", { name: "Office" }).click();
    expect(await column(page, "Done").getByLabel("New card").inputValue()).to.equal("");

    await start({ PORT });
    await until(() => readFileSync(join(folder, "cards.json"), "utf8").includes("Waiting"));
    await page.getByRole("button", { name: "Product" }).click();
    await Promise.all([card(page, "To do", "Waiting").waitFor(), card(page, "Doing", "Old").waitFor()]);
    const drafts = ["To do", "Done"].map((name) => column(page, name).getByLabel("New card").inputValue());
    expect(await Promise.all(drafts)).to.deep.equal(["", "A draft"]);
  });

  it("takes back a change that failed, says why on screen, and stops saying so after the outage", async () => {
    storeCards(...Array.from({ length: 30 }, (_, index) => `Card ${index + 10}`));
    const { url, PORT, stop } = await start();
    const page = await logIn(await openPage(url, (blank) => blank.clock.install()), "Ada");
    await card(page, "To do", "Card 39").waitFor();
    await stop("SIGTERM");
    await status(page, "Reconnecting");
    await page.getByLabel("Move to Doing: Card 39").click();
    await card(page, "Doing", "Card 39").waitFor();
    await page.clock.fastForward(31_000);
    const alert = page.getByRole("alert").getByText("Could not move “Card 39”, because the server is not available");
    expect((await alert.boundingBox())!.y).to.be.within(0, page.viewportSize()!.height - 20);
    await card(page, "To do", "Card 39").waitFor();
    await start({ PORT });
    await page.clock.fastForward(31_000);
    await status(page, "Live");
    await page.getByRole("alert").waitFor({ state: "detached" });
  });

  it("removes one card on a double click, undoes that, and keeps the keyboard's focus", async () => {
    const stored = storeCards("One", "Two", "Three");
    const { url } = await start();
    const page = await logIn(await openPage(url), "Ada");
    await page.getByLabel("Remove: One").dblclick({ delay: 30 });
    await page.getByText("Removed “One”").waitFor();
    expect(await titles(page)).to.deep.equal(["Two", "Three"]);
    await page.getByRole("button", { name: "Undo" }).click();
    await hasFocus(page, "Remove: One");
    expect(await titles(page)).to.deep.equal(["One", "Two", "Three"]);
    const list = () => fetch(`${url}rpc/cards.list`, { method: "POST", body: '["Product"]', headers: json("Bo:demo") });
    await page.getByLabel("Move to Doing: Two").press("Enter");
    await hasFocus(page, "Move to Done: Two");
    await page.keyboard.press("Enter");
    await hasFocus(page, "Move to Doing: Two");
    await until(async () => (await (await list()).json())[1]?.column === "Done");
    expect(await (await list()).json()).to.deep.equal(stored.with(1, { ...stored[1], column: "Done" }));
    await page.getByLabel("Remove: Three").press("Enter");
    await hasFocus(page, "Undo");
  });

  it("shows who is online, and lets only an admin clear the finished cards", async () => {
    storeCards("Finished");
    const { url } = await start();
    const ada = await logIn(await openPage(url), "Ada", "admin");
    const bo = await logIn(await openPage(url), "Bo");
    await ada.getByRole("img", { name: /^Online: (Ada, Bo|Bo, Ada)$/ }).waitFor();
    for (const to of ["Doing", "Done"]) await bo.getByLabel(`Move to ${to}`).press("Enter");
    await card(ada, "Done", "Finished").waitFor();
    expect(await bo.getByRole("button", { name: "Clear" }).count()).to.equal(0);
    await ada
      .on("dialog", (dialog) => dialog.accept())
      .getByRole("button", { name: "Clear" })
      .click();
    await bo.getByRole("listitem").waitFor({ state: "detached" });
    await bo.getByRole("button", { name: "Log out" }).click();
    await ada.getByRole("img", { name: /^Online: Ada$/ }).waitFor();
  });

  it("fits a phone, with a long name, and keeps a card's buttons apart", async () => {
    storeCards("x".repeat(120), "Short");
    const page = await logIn(await openPage((await start()).url), "W".repeat(40));
    await card(page, "To do", "Short").waitFor();
    for (const width of [800, 320]) {
      await page.setViewportSize({ width, height: 640 });
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).to.equal(width);
    }
    const [remove, move] = await Promise.all(
      ["Remove: Short", "Move to Doing: Short"].map(async (name) => (await page.getByLabel(name).boundingBox())!),
    );
    expect(Math.min(remove.width, move.height)).to.be.at.least(44);
    expect(move.y - remove.y - remove.height).to.be.at.least(12);
  });
});
