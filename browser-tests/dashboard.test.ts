import { randomBytes } from "node:crypto";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import type { Page } from "playwright";
import { startDashboard } from "../demo/dashboard/server/dashboard.js";
import { afterTest } from "../node-tests/support/clean-up.js";
import { startProcess } from "../node-tests/support/processes.js";
import { deferred, until } from "../node-tests/support/waiting.js";
import { openPage } from "./support/pages.js";

const MARKUP = "<img src=x onerror=alert(1)>";

const shows = (page: Page, selector: string, text: string | RegExp) =>
  page.locator(selector, { hasText: text }).first().waitFor({ state: "attached" });
const numberAt = async (page: Page, selector: string) => Number((await page.textContent(selector))!.replace(/,/g, ""));
const entry = (page: Page, name: string) => page.locator("#entries button", { hasText: name });

/** The cells of the table's row that starts with the name; none if there is no such row. */
async function row(page: Page, table: string, name: string) {
  const rows = await page.$$eval(`${table} tr`, (all: any[]) =>
    all.map((tr) => Array.from(tr.cells, (cell: any) => cell.textContent as string)),
  );
  return rows.find(([first]) => first === name) ?? [];
}

const picture = (page: Page, chart: string) => page.$eval(`${chart} canvas`, (canvas: any) => canvas.toDataURL());

const KEEP_BLOB = `{ const create = URL.createObjectURL; URL.createObjectURL = (blob) => create(globalThis.kept = blob); }`;

/** What the Save link gives. Playwright reports no downloads from Firefox, so there the link's blob is read. */
async function saved(page: Page) {
  if (process.env.FARCALL_TEST_BROWSER === "firefox") {
    return Buffer.from(await page.evaluate<string>("kept.bytes().then((bytes) => bytes.toBase64())"), "base64");
  }
  const [download] = await Promise.all([page.waitForEvent("download"), page.click("#save")]);
  return readFileSync(await download.path());
}

describe("the dashboard", () => {
  const noise = randomBytes(500_000);
  let folder: string;
  let dashboard: Awaited<ReturnType<typeof startDashboard>>;

  before(() => {
    folder = mkdtempSync(join(tmpdir(), "farcall-page-"));
    mkdirSync(join(folder, MARKUP));
    writeFileSync(join(folder, MARKUP, `${MARKUP}.txt`), MARKUP);
    mkdirSync(join(folder, "notes"));
    writeFileSync(join(folder, "notes", "hello.txt"), "Grüße");
    writeFileSync(join(folder, `${"long".repeat(50)}.txt`), "wide ".repeat(200));
    writeFileSync(join(folder, "noise.bin"), noise);
    writeFileSync(join(folder, "empty"), "");
    writeFileSync(join(folder, "huge.bin"), "");
    truncateSync(join(folder, "huge.bin"), 2e9);
    symlinkSync("..", join(folder, "outside"));
  });
  after(() => rmSync(folder, { recursive: true }));

  beforeEach(async () => {
    dashboard = await startDashboard(0, folder);
    afterTest(() => dashboard.close());
  });

  async function open(name = "Ada", prepare?: (page: Page) => unknown) {
    const page = await openPage(`${dashboard.url}?name=${encodeURIComponent(name)}`, prepare);
    await entry(page, "notes").waitFor();
    return page;
  }

  it("charts the server's own figures, and the load that the page puts on it", async () => {
    const page = await open();
    await shows(page, "#about", `process ${process.pid}`);
    for (const chart of ["#cpu", "#memory", "#delay", "#calls"]) await shows(page, `${chart} .value`, /\d/);
    // The server runs in this process, which may free an earlier test's memory between a sample and this check.
    await until(async () => {
      const ratio = (await numberAt(page, "#memory .value")) / (process.memoryUsage.rss() / 1e6);
      return ratio >= 0.5 && ratio <= 2;
    });
    await shows(page, "#calls .value", /^0$/);
    const idle = await picture(page, "#calls");

    await page.click("text=Start load");
    await until(async () => (await numberAt(page, "#calls .value")) > 100);
    await until(async () => (await numberAt(page, "#cpu .value")) > 0);
    expect(await picture(page, "#calls")).not.to.equal(idle);
    await page.click("text=Stop load");
    await shows(page, "#calls .value", /^0$/);
  });

  it("shares the counter between tabs, and lists them until they close", async () => {
    const ada = await open();
    await ada.click("#increase");
    await ada.click("#increase");
    const bob = await open("Bob");
    await shows(bob, "#count", /^2$/);
    await bob.click("#decrease");
    await shows(ada, "#count", /^1$/);
    await shows(ada, "#counter-note", "Last changed by Bob");

    await until(async () => (await row(ada, "#clients", "Bob"))[1] === "open");
    expect(await row(ada, "#clients", "Ada (you)")).to.have.length(5);
    await bob.goto("about:blank");
    await until(async () => (await row(ada, "#clients", "Bob")).length === 0);
  });

  it("browses and previews files, and counts the calls and errors of each method", async () => {
    const page = await open();
    await entry(page, "outside").click();
    await shows(page, "#files-note", "FileError: Links are not followed");
    await entry(page, "notes").click();
    await entry(page, "hello.txt").click();
    await shows(page, "#preview", /^Grüße$/);
    expect(await page.textContent("#files-note")).to.equal("");
    await page.click("#crumbs >> text=sample");
    await entry(page, "noise.bin").click();
    await shows(page, "#preview", "not text");

    await until(async () => (await row(page, "#method-rows", "head"))[1] === "2");
    const [, calls, errors, median, worst] = await row(page, "#method-rows", "list");
    expect([calls, errors]).to.deep.equal(["4", "1"]);
    expect(Number(worst.replace(",", "")))
      .to.be.above(0)
      .and.at.least(Number(median.replace(",", "")));
    // The redirect ran in the page.
    expect(await row(page, "#method-rows", "preview")).to.deep.equal([]);
  });

  it("downloads files exactly", async () => {
    const page = await open("Ada", (page) => page.addInitScript(KEEP_BLOB));
    for (const [name, content] of [
      ["noise.bin", noise],
      ["empty", Buffer.of()],
    ] as const) {
      await entry(page, name).click();
      await shows(page, "#transfer-note", name);
      await page.click("#download");
      await shows(page, "#transfer-note", `Received ${name}`);
      expect(await page.getAttribute("#progress", "value")).to.equal("1");
      expect(await page.getAttribute("#save", "download")).to.equal(name);
      expect((await saved(page)).equals(content)).to.equal(true);
    }
  });

  it("shows a transfer's progress, and cancels it at the server", async () => {
    const page = await open();
    const streams = async () => (await row(page, "#clients", "Ada (you)"))[3];
    await entry(page, "huge.bin").click();
    await shows(page, "#transfer-note", "huge.bin");
    await page.click("#download");
    await until(async () => Number(await page.getAttribute("#progress", "value")) > 0 && (await streams()) === "1");
    await shows(page, "#received", "of 2.0 GB");
    await page.click("text=Cancel");
    await shows(page, "#transfer-note", "Cancelled huge.bin");
    await until(async () => (await streams()) === "0");
    expect(await page.isVisible("#save")).to.equal(false);
  });

  it("shows the server's exports fall when objects are released, and when they are only dropped", async () => {
    const page = await open();
    const exported = () => numberAt(page, "#exports .value");
    await until(async () => (await row(page, "#clients", "Ada (you)"))[2] === "4");
    for (const button of ["#release", "#drop"]) {
      await page.click("#create");
      await page.click("#create");
      await shows(page, "#held", "2,000");
      await until(async () => (await exported()) === 2004);
      await page.click(button);
      await until(async () => (await exported()) === 4);
      expect(await page.textContent("#held")).to.equal("0");
    }
  });

  it("finds a cycle that no collection frees, and frees it with its scope", async () => {
    const page = await open();
    await page.click("text=Make a cycle");
    await shows(page, "#cycle-note", "1 TiedKnot");
    await page.requestGC();
    await shows(page, "#cycle-note", /1 TiedKnot, dropped but held for ([2-9]|\d\d+) s/);
    await page.click("text=Close scope");
    await shows(page, "#cycle-note", "Freed with its scope");
    await until(async () => (await numberAt(page, "#exports .value")) === 4);
  });

  it("loses nothing when the socket is cut", async () => {
    const page = await open();
    await page.click("#create");
    await page.$eval("#state", (state) => {
      const seen: unknown[] = ((globalThis as any).seen = []);
      new MutationObserver(() => seen.push(state.textContent)).observe(state, { childList: true });
    });
    await page.click("#cut");
    await shows(page, "#resume-note", "Nothing lost: the server ran all 60, once each, in order.");
    expect(await page.evaluate("seen")).to.deep.equal(["Reconnecting", "Connected"]);
    expect(await page.locator("#ledger .resumed").count()).to.be.above(0);
    expect(await page.locator("#ledger :is(.resumed, .answered)").count()).to.equal(60);
    await until(async () => (await numberAt(page, "#exports .value")) === 1004);
  });

  it("says so while the server is away, and carries on with its successor", async () => {
    const page = await open();
    await page.click("#increase");
    await page.click("#create");
    await shows(page, "#held", "1,000");
    await dashboard.close();
    await shows(page, "#state", "Reconnecting");
    await entry(page, "notes").click();
    await shows(page, "#files-note", /FileError: The server did not answer \(RMI_/);
    await page.click("#cut");
    await shows(page, "#resume-note[data-tone=bad]", "RMI");

    dashboard = await startDashboard(dashboard.port, folder);
    await shows(page, "#state", "Connected");
    await shows(page, "#count", /^0$/);
    await until(async () => (await numberAt(page, "#exports .value")) === 1004);
    await page.click("#decrease");
    await shows(page, "#count", /^-1$/);
    await entry(page, "notes").click();
    await entry(page, "hello.txt").waitFor();
    await page.click("#create");
    await until(async () => (await numberAt(page, "#exports .value")) === 2004);
  });

  it("restarts its server as a new process, and every panel goes on", async () => {
    const demo = startProcess(new URL("../demo/dashboard/main.ts", import.meta.url), [], { env: { PORT: "0" } });
    afterTest(() => (demo.child.kill("SIGTERM"), demo.exited));
    const page = await openPage(/http\S+/.exec(await demo.line())![0]);
    await page.click("#create");
    await page.click("text=Start load");
    const processes = [demo.child.pid];
    for (let restarts = 0; restarts < 2; restarts++) {
      await page.click("#restart");
      await shows(page, "#resume-note", `has taken over from ${processes.at(-1)}`);
      processes.push(Number(/\d+/.exec((await page.textContent("#resume-note"))!)));
      await shows(page, "#about", `process ${processes.at(-1)}`);
      await page.click("#increase");
      await shows(page, "#count", /^1$/);
      await until(async () => (await numberAt(page, "#exports .value")) === 1004);
    }
    expect(new Set(processes).size).to.equal(3);
    expect([await page.textContent("#load"), await page.textContent("#load-note")]).to.deep.equal(["Stop load", ""]);
    demo.child.kill("SIGINT");
    expect([await demo.exited, demo.stderr()]).to.deep.equal([0, ""]);
    expect(() => process.kill(processes.at(-1)!, 0)).to.throw("ESRCH");
  });

  async function restart() {
    await dashboard.close();
    dashboard = await startDashboard(dashboard.port, folder);
  }

  it("goes on with a download, its folder and its charts after a restart, and explains the counter", async () => {
    const content = randomBytes(30_000_000);
    writeFileSync(join(folder, "notes", "video.bin"), content);
    afterTest(() => rmSync(join(folder, "notes", "video.bin")));
    const page = await open("Ada", (page) => page.addInitScript(KEEP_BLOB));
    await page.click("#increase");
    await page.click("#create");
    await until(async () => (await numberAt(page, "#exports .value")) === 1004);
    await page.click("#release");
    await entry(page, "notes").click();
    await entry(page, "video.bin").click();
    await shows(page, "#transfer-note", "video.bin");
    // The page's timers stand still, so the download waits after its first chunk.
    await page.evaluate(() => {
      const { setTimeout } = globalThis;
      const waiting: (() => void)[] = [];
      globalThis.setTimeout = ((run: () => void, delay: number) => (
        waiting.push(() => setTimeout(run, delay)),
        0
      )) as never;
      (globalThis as any).goOn = () => ((globalThis.setTimeout = setTimeout), waiting.forEach((start) => start()));
    });
    await page.click("#download");
    await shows(page, "#received", "of 30.0 MB");
    await restart();
    await page.evaluate("goOn()");
    await shows(page, "#transfer-note", "continued from");
    await page.uncheck("#slowly");
    await shows(page, "#transfer-note", "Received video.bin");
    expect((await saved(page)).equals(content)).to.equal(true);

    await shows(page, "#counter-note", "It was 1, but the server keeps it only in memory, and has restarted.");
    expect(await page.textContent("#crumbs")).to.equal("samplenotes");
    await shows(page, "#entries [aria-current=true]", "video.bin");
    // Only the old server had the 1,000 objects, and pointing at the start of the chart still finds its samples.
    const { x, y, width } = (await page.locator("#exports .u-over").boundingBox())!;
    const readings = new Set<number>();
    for (let left = width - 1; left > 0 && !readings.has(1004); left -= 2) {
      await page.mouse.move(x + left, y + 10);
      readings.add(await numberAt(page, "#exports .value"));
    }
    expect(readings).to.include(1004);
  });

  it("explains the cells that a restart fails", async () => {
    const page = await open();
    await page.click("#cut");
    await page.locator("#ledger .answered").first().waitFor();
    await restart();
    await shows(page, "#ledger-note", "The run ended at the red cells");
    await shows(page, ".legend li:has(.failed)", "failed");
    expect(await page.locator("#ledger .failed").count()).to.be.above(0);
    expect(await page.textContent("#resume-note")).to.equal("");
  });

  it("reports a restart whose reply was lost with a cut socket", async () => {
    await dashboard.close();
    const asked = deferred();
    dashboard = await startDashboard(0, folder, { restart: () => (asked.resolve(undefined), new Promise(() => {})) });
    const page = await open();
    await page.click("#restart");
    await asked.promise;
    await page.click("#cut");
    await shows(page, "#state", "Reconnecting");
    await restart();
    await shows(page, "#resume-note", "has taken over");
  });

  it("says that it waits for the server, then why it failed, and takes that back when the server returns", async () => {
    const page = await open();
    await dashboard.close();
    await shows(page, "#state", "Reconnecting");
    await page.click("#increase");
    await entry(page, "notes").click();
    await shows(page, "#files-note", "Waiting for the server to open notes");
    for (const note of ["#files-note", "#counter-note"]) {
      await shows(page, note, "The server could not be reached.");
      expect(await page.innerText(note)).not.to.include("RMI");
    }
    dashboard = await startDashboard(dashboard.port, folder);
    await until(async () => (await page.locator(".note[data-tone=bad]").count()) === 0);
  });

  it("shows how long dropped objects wait for the collector", async () => {
    const page = await open();
    await page.click("#create");
    await shows(page, "#held", "1,000");
    const atOnce = await page.$eval(
      "#drop",
      (button: HTMLElement) => (button.click(), document.querySelector("#objects-note")!.textContent),
    );
    expect(atOnce).to.include("takes longer on a busy machine");
    await shows(page, "#objects-note", /found them after [\d.]+ s/);
  });

  it("tells two tabs of one name apart", async () => {
    const [page] = [await open(), await open()];
    await until(async () => (await row(page, "#clients", "Ada")).length > 0);
    expect(await page.locator("#clients tr", { hasText: "(you)" }).count()).to.equal(1);
  });

  it("shows its purpose, every entry and a refusal on a phone", async () => {
    const page = await open();
    await page.setViewportSize({ width: 375, height: 600 });
    expect(await page.isVisible("#tagline")).to.equal(true);
    expect(await page.$eval("#entries", (list) => list.scrollHeight - list.clientHeight)).to.equal(0);
    await entry(page, "outside").evaluate(
      (button: HTMLElement) => (button.scrollIntoView({ block: "end" }), button.click()),
    );
    await shows(page, "#files-note", "Links are not followed");
    const { y, height } = (await page.locator("#files-note").boundingBox())!;
    expect(y + height).to.be.within(height, 601);
  });

  it("opens and closes the inspector", async () => {
    const page = await open();
    await page.click("#inspect");
    await page.click("#increase");
    await page.getByLabel("Filter").fill("counter.add");
    await page
      .getByRole("option")
      .filter({ hasText: /Counter\.add\(1\).*ok/ })
      .waitFor();
    await page.click("#inspect");
    expect(await page.locator("farcall-inspector").count()).to.equal(0);
  });

  it("keeps the names of files and of other tabs as text", async () => {
    const page = await open();
    await (await open(MARKUP)).click("#increase");
    await entry(page, MARKUP).click();
    await entry(page, `${MARKUP}.txt`).click();
    for (const place of ["#counter-note", "#clients", "#crumbs", "#preview", "#transfer-note"]) {
      await shows(page, place, MARKUP);
    }
    expect(await page.locator("main img").count()).to.equal(0);
  });

  it("works by keyboard alone", async () => {
    const page = await open();
    const focused = () => page.evaluate(() => document.activeElement!.id || document.activeElement!.textContent!);
    const tabTo = async (target: string) => {
      for (let presses = 0; !(await focused()).startsWith(target); presses++) {
        expect(presses, `Tab never reaches ${target}`).to.be.below(30);
        await page.keyboard.press("Tab");
      }
    };
    for (const target of ["load", "cut", "create", "release", "drop", "increase"]) await tabTo(target);
    await page.keyboard.press("Space");
    await shows(page, "#count", /^1$/);
    await tabTo("notes");
    await page.keyboard.press("Enter");
    await until(async () => (await focused()).startsWith("hello.txt"));
    await page.keyboard.press("Enter");
    await shows(page, "#preview", "Grüße");
    await tabTo("download");
    await page.keyboard.press("Enter");
    await shows(page, "#transfer-note", "Received hello.txt");
    expect(await focused()).to.equal("download");
  });

  it("fits every width, even with long names", async () => {
    const page = await open("W".repeat(100));
    await page.click("#increase");
    await entry(page, "longlong").click();
    for (const place of ["#counter-note", "#clients"]) await shows(page, place, "WWW");
    await shows(page, "#preview", "wide");
    for (const width of [320, 375, 740, 1120, 1600]) {
      await page.setViewportSize({ width, height: 800 });
      await page.waitForFunction(() =>
        Array.from(document.querySelectorAll("html, .card, .scroller")).every(
          (box) => box.scrollWidth <= box.clientWidth,
        ),
      );
    }
  });

  // Playwright cannot emulate the scheme in Firefox.
  it("follows the colour scheme (Chromium only)", async () => {
    const page = await open();
    const red = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)));
    await page.emulateMedia({ colorScheme: "light" });
    expect(await red()).to.be.above(200);
    await page.emulateMedia({ colorScheme: "dark" });
    expect(await red()).to.be.below(50);
  });
});
