import { format } from "node:util";
import { expect } from "chai";
import { RemoteObject, release } from "farcall";
import { follow, live } from "farcall/live";
import { observeConnection } from "../../../src/addons.js";
import { afterTest } from "../../support/clean-up.js";
import { overSocket } from "../../support/connections.js";
import { deployment } from "../../support/deploys.js";
import { nextEvent, rejection, until } from "../../support/waiting.js";

class Issues extends RemoteObject {
  async *watch(fails?: boolean) {
    yield { id: 1, tags: new Map([["token", "hunter2"]]), password: "hunter2" };
    if (fails) throw new RangeError("the database has gone");
  }

  async *nested() {
    yield this.watch(true);
  }

  later() {
    return { done: Promise.reject(new RangeError("too late")) };
  }

  other() {
    return new Issues();
  }
}

async function drain(stream) {
  for await (const item of await stream) if (Symbol.asyncIterator in item) await drain(item);
}

function capture(method: "log" | "error") {
  const real = console[method];
  const calls: unknown[][] = [];
  console[method] = (...args) => void calls.push(args);
  afterTest(() => void (console[method] = real));
  return calls;
}

const linesOf = (calls: unknown[][]) => calls.map((args) => format(...args).replace(/^farcall \[.*?\] |#\d+ /g, ""));

describe("a stream that fails", () => {
  it("is counted, and reported, under the method that returned it", async () => {
    const reported: unknown[] = [];
    const onCallError = (_error, { service, method }) => reported.push(`${service}/${method}`);
    const options = { collectStatistics: true };
    const { api, client, served } = await overSocket(new Issues(), { ...options, onCallError }, options);
    await drain(api.watch());
    for (const failing of [
      () => drain(api.watch(true)),
      () => drain(api.nested()),
      async () => (await api.later()).done,
    ])
      await rejection(failing());
    expect(reported).to.deep.equal(["Issues/watch", "Issues/nested", "Issues/later"]);
    for (const rows of [client.statistics.methods!.outgoing, served.statistics.methods!.incoming]) {
      const counts = Object.entries(rows).map(([name, { calls, errors }]) => [name, calls, errors]);
      expect(counts).to.deep.equal([
        ["watch", 2, 1],
        ["nested", 1, 1],
        ["later", 1, 1],
      ]);
    }
  });

  it("is no error if its reader stops it", async () => {
    const endless = async function* () {
      for (;;) yield "x".repeat(10_000);
    };
    const { api, served } = await overSocket({ endless }, { collectStatistics: true });
    for await (const _ of await api.endless()) break;
    await until(() => served.statistics.liveValues === 0);
    expect(served.statistics.methods!.incoming.endless.errors).to.equal(0);
  });
});

describe("the trace", () => {
  it("prints a stream's items as values, with its end, and hides their secrets at every level", async () => {
    const { api, client } = await overSocket(new Issues(), { onCallError() {} });
    const printed = capture("error");
    client.traceLevel = 3;
    await rejection(drain(api.watch(true)));
    expect(linesOf(printed)).to.deep.equal([
      "-> watch(true)",
      "<- watch returned <stream>",
      '<- watch item {id: 1, tags: Map {"token": <hidden>}, password: <hidden>}',
      "<- watch stream failed RangeError: the database has gone",
    ]);
    client.traceLevel = 4;
    await drain(api.watch());
    client.traceLevel = 0;
    expect(linesOf(printed).join()).to.include("<- item").and.not.include("hunter2");
  });

  it("shows the row that changed in a live list", async () => {
    const rows = Array.from({ length: 500 }, (_, id) => ({ id, title: "fine" }));
    const list = live(() => rows);
    const { client } = await overSocket({ list: () => list });
    using store = follow<typeof rows>(client, () => client.root.list());
    await until(() => store.state.value);
    const printed = capture("error");
    client.traceLevel = 3;
    rows[400].title = "wrong";
    list.refresh();
    await until(() => store.state.value![400].title === "wrong");
    client.traceLevel = 0;
    expect(linesOf(printed).join("\n")).to.include('"wrong"').and.include("live value [{id: 0");
  });

  it("gives a browser's console copies that unfold, and calls console.error only for failures", async () => {
    const { api, client } = await overSocket({ echo: (value) => value, fail: () => Promise.reject(new Error("no")) });
    const [logs, errors] = [capture("log"), capture("error")];
    const versions = Object.getOwnPropertyDescriptor(process, "versions")!;
    const rows = Array.from({ length: 500 }, (_, id) => ({ id, secret: "hunter2", owner: () => {} }));
    Object.defineProperty(process, "versions", { value: {} });
    try {
      client.traceLevel = 3;
      await api.echo(rows);
      await rejection(api.fail());
    } finally {
      client.traceLevel = 0;
      Object.defineProperty(process, "versions", versions);
    }
    expect([logs.length, errors.length]).to.deep.equal([3, 1]);
    expect(JSON.stringify((logs[1][2] as unknown[])[499])).to.equal(
      '{"id":499,"secret":"<hidden>","owner":"<reference>"}',
    );
  });
});

describe("an observer", () => {
  it("is told of objects, of held calls and of the connection's history, until it is removed", async () => {
    const world = await deployment(() => ({ root: new Issues() }));
    const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
    const log: string[] = [];
    const stop = observeConnection(client, {
      call: ({ method }) => ({
        held: () => log.push(`${method} held`),
        object: (_object, received) => log.push(`${method} ${received ? "received" : "sent"} an object`),
        ended: () => log.push(`${method} ended`),
      }),
      event: (name, _detail) => /released|interrupted|resumed|session/.test(name) && log.push(name),
    });
    release(await client.root.other());
    world.relay.cut();
    await nextEvent(client, "state", (state) => state === "open");
    world.down();
    await nextEvent(client, "state");
    const held = client.root.other();
    await world.up();
    await held;
    stop();
    await client.root.other();
    expect(log).to.deep.equal([
      "other received an object",
      "other ended",
      "import released",
      "interrupted",
      "resumed",
      "other held",
      "session",
      "other received an object",
      "other ended",
    ]);
    expect(client.endpoint.features.map(({ name }) => name)).to.not.include("observers");
  });
});
