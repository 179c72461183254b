import { expect } from "chai";
import type { Page } from "playwright";
import { deferred, until } from "../node-tests/support/waiting.js";
import { RMIStub, RemoteObject, currentCall, namespace, remote } from "../src/index.js";
import { live } from "../src/live/index.js";
import { callRow, openConnected, openInspected, openTab, panelText, treeRow } from "./support/inspector.js";

const MARKUP = "<img src=x onerror=alert(1)>";

@RMIStub("inspected.Cursor")
class Cursor extends RemoteObject {
  next() {
    return 1;
  }
}

const echo = (value: unknown) => value;
const tableRow = (page: Page, side: string, text: string | RegExp) =>
  page.getByRole("region", { name: side }).getByRole("row").filter({ hasText: text });

function liveList(length: number) {
  const rows = Array.from({ length }, (_, id) => ({ id, title: `Issue ${id}`, token: "s3cret" }));
  const list = live(() => rows);
  return { rows, list, root: { watch: () => list } };
}

describe("the inspector", () => {
  it("lists calls in both directions, and unfolds their values as what they are", async () => {
    const { page } = await openInspected({
      shop: namespace({
        order: async (_cart: unknown, onProgress: (share: number) => unknown) => {
          await onProgress(0.5);
          return { prices: new Map([["tea", 3n]]), receipt: new TextEncoder().encode("paid"), cursor: new Cursor() };
        },
      }),
      fail() {
        throw Object.assign(new RangeError("Out of stock"), { item: "tea" });
      },
    });
    await page.evaluate(async () => {
      const cart: any = { items: new Set(["tea"]), note: "x".repeat(2000) };
      cart.self = cart;
      globalThis.kept = await root.shop.order(cart, () => "seen");
      cart.items.add("added later");
      await root.fail().catch(() => {});
    });
    await callRow(page, /^←.*\(0\.5\)"seen"ok/).waitFor();
    await callRow(page, /^→shop\.order.*ok2\.\d kB[\d,.]+ m?s$/).click();
    for (const text of [
      'items:Set(1) ["tea"]',
      "self:<circular>",
      "prices:Map(1) {tea: 3n}",
      /inspected\.Cursor \(remote #\d+\)/,
    ]) {
      await treeRow(page, text).waitFor();
    }
    await treeRow(page, "receipt:Uint8Array(4)").click();
    await treeRow(page, "70 61 69 64  paid").waitFor();

    await callRow(page, /fail\(\).*failed/).click();
    await treeRow(page, "RangeError: Out of stock").click();
    await treeRow(page, 'item:"tea"').waitFor();
  });

  it("filters by name, status and value, and holds the list still while it is paused", async () => {
    const { page } = await openInspected({ echo, ping() {}, fail: () => Promise.reject(new Error("no")) });
    await page.evaluate(() =>
      Promise.allSettled([root.echo({ deep: [{ city: "New York" }] }), root.ping(), root.fail()]),
    );
    const names = () => page.locator(".rows .method").allTextContents();
    await until(async () => (await names()).length === 3);
    for (const [filter, expected] of [
      ["PING", ["ping"]],
      ["failed", ["fail"]],
      ["-ping -failed", ["echo"]],
      ['"new york"', ["echo"]],
      ["nowhere", []],
      ["", ["echo", "ping", "fail"]],
    ] as const) {
      await page.getByLabel("Filter").fill(filter);
      expect(await names(), filter).to.deep.equal(expected);
    }
    await page.getByText("Pause").click();
    await page.evaluate(() => root.ping());
    await page.getByText("1 since the pause").waitFor();
    expect(await names()).to.have.length(3);
    await page.getByText("Continue").click();
    expect(await names()).to.have.length(4);
    await page.getByText("Clear").click();
    expect(await names()).to.deep.equal([]);
  });

  it("shows a stream's items and its end, under the call that opened it", async () => {
    const end = deferred();
    const { page } = await openInspected({
      async *ticks() {
        yield* [{ tick: 1 }, { tick: 2 }];
        await end.promise;
        throw new Error("The clock broke");
      },
    });
    await page.evaluate(
      () =>
        void root
          .ticks()
          .then((ticks: any) => (Array as any).fromAsync(ticks))
          .catch(() => {}),
    );
    await callRow(page, /ticks\(\)2 items · {tick: 2}streaming/).click();
    await treeRow(page, /^#1 at .*{tick: 1}/).waitFor();
    end.resolve(undefined);
    await treeRow(page, "Stream received2 items · failed").waitFor();
    await callRow(page, /The clock brokefailed/).waitFor();
  });

  it("finds a wrong row in a live list of 5,000, and the change that put it there", async () => {
    const { rows, list, root: served } = liveList(5000);
    const { page } = await openInspected(served);
    await page.evaluate(() => void (globalThis.kept = follow(connection, () => root.watch())));
    await callRow(page, /watch\(\)1 update.*live/).waitFor();
    rows[4211].title = "Planted";
    list.refresh();
    await callRow(page, '[4211, id 4211].title: "Issue 4211" → "Planted"').waitFor();
    rows.shift();
    list.refresh();
    await callRow(page, "[0, id 0]: removed").waitFor();
    // The calls that follow the value have no rows.
    expect(await page.getByRole("option").count()).to.equal(1);

    await page.getByLabel("Filter").fill("planted");
    await callRow(page, "watch").click();
    await treeRow(page, /^4210:Object/).waitFor();
    await treeRow(page, /^id:4211$/).waitFor();
    await treeRow(page, /^#2 at .*→ "Planted"/).waitFor();
    await page.getByLabel("Filter").fill("Issue 1777");
    await treeRow(page, /^id:1777$/).waitFor();
    await page.getByLabel("Find in this call").fill("");
    await treeRow(page, "4,900 … 4,998").click();
    await treeRow(page, /^4998:{id: 4999, title: "Issue 4999", token: <hidden>}/).waitFor();
    expect(await page.getByRole("treeitem").count()).to.be.below(200);

    await page.evaluate(() => kept.close());
    await treeRow(page, "Last valueArray(4,999)").waitFor();
    await callRow(page, /watch.*ok/).waitFor();
    expect(await page.getByRole("option").count()).to.equal(1);
  });

  it("keeps apart two stores of one live value, and shows the error of a read", async () => {
    let count = 0;
    const counter = live(() => {
      if (count > 1) throw new RangeError("Too high");
      return count;
    });
    const { page } = await openInspected({ watch: () => counter });
    await page.evaluate(() => {
      globalThis.kept = ["a", "b"].map((name) => follow(connection, () => root.watch(name), { retry: false }));
    });
    const both = (text: string) =>
      Promise.all(["a", "b"].map((name) => callRow(page, `watch("${name}")${text}`).waitFor()));
    await both("1 update");
    count++;
    counter.refresh();
    await both("2 updates · value: 0 → 1");
    count++;
    counter.refresh();
    await both("RangeError: Too high");
    expect(await page.getByRole("option").count()).to.equal(2);
  });

  it("shows the live values and objects that were there before it", async () => {
    const { rows, list, root: served } = liveList(3);
    const { page } = await openConnected({ ...served, open: () => new Cursor() });
    await page.evaluate(async () => {
      globalThis.kept = [follow(connection, () => root.watch()), await root.open()];
      await new Promise((resolve) => kept[0].subscribe(({ value }: any) => value && resolve(value)));
      inspect(connection);
    });
    await callRow(page, "(live value)").click();
    await treeRow(page, "Present value").waitFor();
    rows[1].title = "Renamed";
    list.refresh();
    await treeRow(page, /^#1 at .*"Issue 1" → "Renamed"/).waitFor();
    expect(await page.getByRole("option").count()).to.equal(1);
    await openTab(page, "Objects");
    await tableRow(page, "Held by this page", /inspected\.Cursor1over .*an earlier call/).waitFor();
    await tableRow(page, "Held by this page", /^Live1/).waitFor();
  });

  it("shows the objects that each end holds, and keeps none of them alive", async () => {
    const listeners: unknown[] = [];
    const { page, server } = await openInspected({
      open: (count: number) => Array.from({ length: count }, () => new Cursor()),
      listen: (listener: unknown) => void listeners.push(listener),
      async *more() {
        yield new Cursor();
      },
      fail() {
        throw Object.assign(new Error("no"), { cursor: new Cursor() });
      },
      echo,
    });
    await page.evaluate(async () => {
      class Watcher extends farcall.RemoteObject {}
      const cursors = await root.open(300);
      await cursors[0].next();
      await root.echo({ cursors });
      await root.listen(new Watcher());
      globalThis.kept = [
        cursors,
        await (Array as any).fromAsync(await root.more()),
        await root.fail().catch((error: any) => error),
      ];
    });
    await openTab(page, "Objects");
    await tableRow(page, "Held by the peer", /Watcher1.*listen\(/).waitFor();
    await tableRow(page, "Held by this page", /inspected\.Cursor1.*more\(\)/).waitFor();
    const group = tableRow(page, "Held by this page", /inspected\.Cursor300.*open\(300\)/);
    await group.getByRole("button", { name: "inspected.Cursor" }).click();
    await tableRow(page, "Held by this page", /^#\d+.*open\(300\)/)
      .last()
      .getByText("open(300)")
      .click();
    await treeRow(page, "ResultArray(300)").waitFor();
    await openTab(page, "Objects");

    await page.evaluate(() => void (globalThis.kept = undefined));
    await until(
      () => server.connections[0].statistics.exports === 0,
      () => page.requestGC(),
    );
    await page.getByRole("region", { name: "Held by this page" }).getByText("0 objects").waitFor();
  });

  it("cuts the socket, and shows the break, the held calls, the resume and a new session", async () => {
    let admission = Promise.resolve();
    const { page } = await openInspected(
      { echo, leave: () => currentCall()!.connection.endpoint.session.link.end({ retry: true }) },
      { authenticate: () => admission.then(() => "user") },
    );
    const admitted = deferred();
    admission = admitted.promise;
    await page.getByText("Cut the socket").click();
    await page.getByRole("status").getByText("Reconnecting").waitFor();
    await page.evaluate(() => void (globalThis.kept = root.echo("waited")));
    await callRow(page, /echo\("waited"\)held/).waitFor();
    admitted.resolve(undefined);
    expect(await page.evaluate(() => kept)).to.equal("waited");
    await callRow(page, /echo\("waited"\).*ok/).click();
    await page.getByText(/held for \d/).waitFor();

    await page.evaluate(() => root.leave().catch(() => {}));
    await openTab(page, "Connection");
    await page.getByText("New session", { exact: true }).waitFor();
    const events = (await page.locator(".history .event").allTextContents()).toReversed();
    expect(events).to.deep.equal([
      "Inspector opened",
      "Socket broke",
      "Calls held",
      "Resumed",
      "Session lost",
      "New session",
    ]);
    expect(await panelText(page))
      .to.include("the inspector cut the socket")
      .and.include("1 call waited");
  });

  it("keeps its memory and its elements bounded in a flood, and keeps the rare call", async () => {
    const { page } = await openInspected({ echo, rare: echo });
    const flood = (calls: number) =>
      page.evaluate(async (calls) => {
        for (let sent = 0; sent < calls; sent += 500) {
          await Promise.all(
            Array.from({ length: 500 }, (_, index) => root.echo({ index, text: `call ${sent + index}` })),
          );
        }
      }, calls);
    const devtools = await page.context().newCDPSession(page);
    const heap = async () => (await page.requestGC(), (await devtools.send("Runtime.getHeapUsage")).usedSize);
    await page.evaluate(() => root.rare("needle"));
    await flood(5000);
    const before = await heap();
    await flood(20_000);
    await page.evaluate(() => root.echo("x".repeat(10_000_000)).then(() => {}));
    await page.getByText("of 25,002 calls").waitFor();
    // This is half of the long text, or 250 bytes for each of the calls.
    expect((await heap()) - before).to.be.below(5e6);
    expect(await page.locator("farcall-inspector .panel *").count()).to.be.below(400);
    await callRow(page, "call 19999").waitFor();

    // It follows new calls, after a visit to another tab too, until the user scrolls up.
    await openTab(page, "Objects");
    await openTab(page, "Calls");
    await page.evaluate(() => root.echo("latest"));
    await callRow(page, /latest.*ok/).hover();
    await page.mouse.wheel(0, -1000);
    await callRow(page, "latest").waitFor({ state: "detached" });
    await page.evaluate(() => root.echo("unseen"));
    await page.getByText("of 25,004 calls").waitFor();
    expect(await callRow(page, "unseen").count()).to.equal(0);
    await page.getByLabel("Filter").fill("needle");
    await callRow(page, 'rare("needle")').waitFor();
  });

  it("hides secrets, from the filter too", async () => {
    const { page } = await openInspected({ echo });
    await page.evaluate(() =>
      root.echo({
        user: { name: "Ada", password: "s3cret" },
        map: new Map([["apiKey", "s3cret"]]),
        headers: new Headers({ authorization: "s3cret" }),
        url: new URL("https://ada:s3cret@example.test/?access_token=s3cret"),
        error: Object.assign(new Error("refused"), { token: "s3cret" }),
      }),
    );
    await callRow(page, /echo.*ok/).click();
    await page.getByLabel("Find in this call").fill("hidden");
    await treeRow(page, "password:<hidden>").first().waitFor();
    expect(await page.locator(".match").count()).to.equal(10);
    expect(await panelText(page))
      .to.include("Ada")
      .and.not.include("s3cret");
    await page.getByLabel("Filter").fill("s3cret");
    expect(await page.getByRole("option").count()).to.equal(0);
  });

  it("shows all that a peer sent as text", async () => {
    const { page } = await openInspected(
      {
        [MARKUP]: () => ({ [MARKUP]: MARKUP, object: remote({ [MARKUP]() {} }) }),
        fail: () => Promise.reject(Object.assign(new Error(MARKUP), { name: MARKUP })),
      },
      { name: MARKUP },
    );
    await page.evaluate(
      async (name) => void (globalThis.kept = await Promise.allSettled([root[name](), root.fail()])),
      MARKUP,
    );
    await callRow(page, `fail()${MARKUP}: ${MARKUP}`).waitFor();
    await callRow(page, `→${MARKUP}()`).click();
    await treeRow(page, `${MARKUP}:"${MARKUP}"`).waitFor();
    await openTab(page, "Objects");
    await tableRow(page, "Held by this page", `{ ${MARKUP} }`).waitFor();
    await openTab(page, "Connection");
    await page.getByRole("definition").getByText(MARKUP).waitFor();
    expect(await page.locator("img").count()).to.equal(0);
  });

  it("works by keyboard alone, and keeps its keys from the page", async () => {
    const { page } = await openInspected({ echo });
    await page.evaluate(async () => {
      globalThis.kept = 0;
      addEventListener("keydown", ({ key }) => key !== "Tab" && kept++);
      for (const name of ["first", "second"]) await root.echo([{ name }]);
    });
    await callRow(page, /second.*ok/).waitFor();
    const press = async (...keys: string[]) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    const tabTo = async (selector: string) => {
      for (let presses = 0; !(await page.locator(`${selector}:focus`).count()); presses++) {
        expect(presses, `Tab never reaches ${selector}`).to.be.below(20);
        await press("Tab");
      }
    };
    await tabTo("[role=listbox]");
    await press("ArrowUp", "ArrowUp");
    await tabTo("[role=tree]");
    await press("ArrowDown", "ArrowRight", "ArrowRight", "Enter");
    await treeRow(page, /^name:"first"$/)
      .first()
      .waitFor();
    await press("Escape");
    expect(await page.getByRole("tree").isVisible()).to.equal(false);
    await tabTo("[role=tab]");
    await press("ArrowRight");
    await page.getByText("Held by this page").waitFor();
    await tabTo("[aria-label=Minimize]");
    await press("Enter");
    expect(await page.getByRole("tablist").isVisible()).to.equal(false);
    await press("Enter");
    expect(await page.getByRole("tablist").isVisible()).to.equal(true);
    expect(await page.evaluate(() => kept)).to.equal(0);
  });

  // Playwright cannot emulate the scheme in Firefox.
  it("leaves the end of the page within reach", async () => {
    const { page } = await openInspected({});
    const lastBottom = await page.evaluate(() => {
      const long = Object.assign(document.createElement("div"), { textContent: "the page" });
      long.style.height = "3000px";
      document.body.prepend(long);
      scrollTo(0, 1e6);
      return long.getBoundingClientRect().bottom;
    });
    expect(lastBottom).to.be.at.most(
      (await page.getByRole("region", { name: "farcall inspector" }).boundingBox())!.y + 1,
    );
  });

  it("follows the colour scheme, and fits a phone (Chromium only)", async () => {
    const { page } = await openInspected({ echo });
    const panel = page.locator("farcall-inspector .panel");
    const red = () => panel.evaluate((node) => Number(/\d+/.exec(getComputedStyle(node).backgroundColor)));
    await page.emulateMedia({ colorScheme: "light" });
    expect(await red()).to.be.above(200);
    await page.emulateMedia({ colorScheme: "dark" });
    expect(await red()).to.be.below(50);
    await page.setViewportSize({ width: 320, height: 640 });
    await page.evaluate(() => root.echo("wide".repeat(100)));
    await callRow(page, "echo").click();
    for (const tab of ["Calls", "Objects", "Connection"]) {
      await openTab(page, tab);
      expect(await panel.evaluate((node) => node.scrollWidth), tab).to.equal(320);
    }
  });

  it("fills a container in a shadow root, inspects a connection of farcall/core, and is removed without a trace", async () => {
    const { page } = await openConnected({ echo });
    await page.evaluate(async () => {
      const host = document.body.appendChild(document.createElement("div"));
      host.style.cssText = "width: 800px; height: 400px";
      globalThis.connection = await core.connect("/rmi");
      globalThis.removeInspector = inspect(connection, { container: host.attachShadow({ mode: "open" }) });
      await connection.root.echo({ from: "core" });
    });
    await callRow(page, /echo.*ok/).click();
    await treeRow(page, /^from:"core"$/)
      .first()
      .waitFor();
    expect(await page.locator(".panel").boundingBox()).to.include({ width: 800, height: 400 });
    const after = await page.evaluate(async () => {
      removeInspector();
      removeInspector();
      return [await connection.root.echo(1), connection.endpoint.observer];
    });
    expect(after).to.deep.equal([1, undefined]);
    expect(await page.locator("farcall-inspector").count()).to.equal(0);
  });
});
