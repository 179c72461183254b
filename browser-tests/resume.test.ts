import { expect } from "chai";
import { RemoteObject, onUnreferenced } from "farcall";
import type { Page } from "playwright";
import { bookAll, cutAtRandom, eager, expectEachOnce, serveLedger } from "../node-tests/fixtures/network/ledger.js";
import { untilEmpty } from "../node-tests/support/connections.js";
import { nextEvent, until } from "../node-tests/support/waiting.js";
import { openPage } from "./support/pages.js";

declare const client: any;

const HOUR = 3_600_000;
const heartbeat = { interval: 100, timeout: 1000 };
const never = { reconnect: { minDelay: 2 * HOUR, maxDelay: 2 * HOUR, resumeWindow: HOUR } };

async function connectedPage(serverOptions = {}, options = {}, prepare?: (page: Page) => unknown) {
  const { ledger, server, relay } = await serveLedger(serverOptions);
  const page = await openPage(undefined, prepare);
  await page.evaluate(
    async ([url, given]) => void Object.assign(globalThis, { client: await farcall.connect(url, given) }),
    [relay.url, options],
  );
  const state = () => page.evaluate(() => client.state);
  return { ledger, server, relay, page, state, served: server.connections[0] };
}

describe("a page on a bad network", () => {
  it("runs thousands of calls and callbacks once each, in order, through hundreds of cuts", async () => {
    const { ledger, relay, page, served } = await connectedPage({}, eager);
    cutAtRandom(relay, 1);
    const seen: any = await page.evaluate(`(${String(bookAll)})({ client, release: farcall.release, count: 3000 })`);
    expectEachOnce(seen, ledger, relay, 3000);
    await untilEmpty([served]);
    await page.waitForFunction(() => client.statistics.exports + client.statistics.imports === 0);
  }).timeout(180_000);

  it("stays connected when its timers fire once a minute", async () => {
    const throttle = (page: Page) =>
      page.addInitScript(`for (const name of ["setTimeout", "setInterval"]) {
        const real = globalThis[name];
        globalThis[name] = (run, delay) => real(run, Math.max(delay ?? 0, 60_000));
      }`);
    const { relay, page, state, served } = await connectedPage({ heartbeat }, { heartbeat }, throttle);
    await until(() => served.statistics.framesReceived > 25);
    expect(await page.evaluate(() => client.root.add("needs no timer"))).to.equal(0);
    expect([relay.accepted, await state()]).to.deep.equal([1, "open"]);
  });

  it("loses no call when the clock jumps", async () => {
    const { ledger, relay, page, state } = await connectedPage({}, {}, (opened) => opened.clock.install());
    relay.delay = 300;
    await page.evaluate(() => void Object.assign(globalThis, { calls: [client.root.add(0)] }));
    await page.clock.fastForward(HOUR);
    await page.evaluate(() => void globalThis.calls.push(client.root.add(1)));
    await page.clock.setSystemTime(0);
    expect(await page.evaluate(() => Promise.all([...globalThis.calls, client.root.add(2)]))).to.deep.equal([0, 1, 2]);
    expect([ledger.entries, relay.accepted, await state()]).to.deep.equal([[0, 1, 2], 1, "open"]);
  });

  for (const [direction, call] of Object.entries({
    up: () => client.root.count(new Uint8Array(1_500_000)),
    down: async () => (await client.root.bytes(1_500_000)).length,
  })) {
    it(`carries a message ${direction} that takes longer than the heartbeat time-out`, async () => {
      const root = { count: (bytes) => bytes.length, bytes: (length) => new Uint8Array(length) };
      const { relay, page } = await connectedPage({ root, heartbeat }, { heartbeat, reconnect: false });
      relay.bytesPerSecond = 600_000;
      const start = performance.now();
      expect(await page.evaluate(call)).to.equal(1_500_000);
      expect(performance.now() - start).to.be.above(2 * heartbeat.timeout);
    });
  }

  it("notices a silent network, and resumes", async () => {
    const { ledger, relay, page, state } = await connectedPage({}, { ...eager, heartbeat });
    relay.muted = true;
    const call = page.evaluate(() => client.root.add("once"));
    await until(async () => (await state()) === "reconnecting");
    relay.muted = false;
    await call;
    expect(ledger.entries).to.deep.equal(["once"]);
  });

  for (const [event, announce] of Object.entries({
    "is back online": async (page: Page) => {
      await page.context().setOffline(true);
      await page.context().setOffline(false);
    },
    "becomes visible": (page: Page) => page.evaluate(() => document.dispatchEvent(new Event("visibilitychange"))),
  })) {
    it(`dials at once when it ${event}`, async () => {
      const { relay, page, state } = await connectedPage(never, never);
      relay.cut();
      await until(async () => (await state()) === "reconnecting");
      expect(relay.accepted).to.equal(1);
      await announce(page);
      expect(await page.evaluate(() => client.root.add(0))).to.equal(0);
    });
  }

  it("gives up an attempt that hangs when it is back online", async () => {
    const { relay, page } = await connectedPage({}, { ...eager, heartbeat: { timeout: HOUR } });
    relay.muted = true;
    relay.cut();
    await until(() => relay.dropped > 0);
    relay.muted = false;
    await page.evaluate(() => dispatchEvent(new Event("online")));
    expect(await page.evaluate(() => client.root.add(0))).to.equal(0);
  });

  for (const [how, leave] of Object.entries({
    "is closed": (page: Page) => page.close({ runBeforeUnload: true }),
    "goes to another address": (page: Page) => page.goto("about:blank"),
  })) {
    it(`says goodbye when it ${how}, so its objects are freed at once`, async () => {
      let freed = 0;
      const root = Object.assign(new RemoteObject(), { [onUnreferenced]: () => freed++ });
      const { page, served } = await connectedPage({ ...never, root }, never);
      const [error] = await Promise.all([nextEvent(served, "close"), leave(page)]);
      expect([error, freed]).to.deep.equal([undefined, 1]);
    });
  }

  it("gets a new session when it returns from the back-forward cache", async () => {
    const { page, served } = await connectedPage(never, never);
    await Promise.all([nextEvent(served, "close"), page.evaluate(() => dispatchEvent(new Event("pagehide")))]);
    await page.evaluate(
      () => new Promise((resolve) => (client.on("session", resolve), dispatchEvent(new Event("pageshow")))),
    );
    expect(await page.evaluate(() => client.root.add(0))).to.equal(0);
  });
});
