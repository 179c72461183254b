import { expect } from "chai";
import { oneWay } from "farcall";
import { ConnectionSlice, Scheduler } from "../../src/host/capacity/scheduler.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";

const COUNT = 60;

function work() {
  for (const end = performance.now() + 3; performance.now() < end;);
}

/** How many of a heavy client's units of work ran between a light client's call and its being served. */
async function unitsWaited(rootFor: (unit: () => void) => object, burden: (api: any) => Promise<unknown>) {
  let units = 0;
  let asked: Promise<number> | undefined;
  const unit = () => {
    if (++units === 3) asked = light.root.units();
    work();
  };
  const server = await startServer({ root: { ...rootFor(unit), units: () => units } });
  const [heavy, light] = [await startClient(server.url), await startClient(server.url)];
  await burden(heavy.root);
  expect(units).to.be.at.least(COUNT);
  return (await asked!) - 3;
}

const repeat = (make: () => unknown) => Promise.all(Array.from({ length: COUNT }, make));
const costlyToRead = (unit: () => void) => ({
  get field() {
    return unit();
  },
});

describe("a connection that has used its slice of time lets a light one go first, when the time goes to", () => {
  const cases: Record<string, Parameters<typeof unitsWaited>> = {
    "the calls of one frame": [(unit) => ({ unit }), (api) => repeat(() => api.unit())],
    "one-way calls": [
      (unit) => ({ unit }),
      (api) => repeat(() => oneWay(api as { unit(): void }).unit()).then(() => api.units()),
    ],
    "calls that waited for a blob": [(unit) => ({ unit }), (api) => repeat(() => api.unit(new Blob(["x"])))],
    "writing results": [(unit) => ({ read: () => costlyToRead(unit) }), (api) => repeat(() => api.read())],
    "writing the items of a stream": [
      (unit) => ({
        async *items() {
          for (let count = 0; count < COUNT; count++) yield costlyToRead(unit);
        },
      }),
      async (api) => {
        for await (const _ of await api.items());
      },
    ],
  };
  for (const [name, [rootFor, burden]] of Object.entries(cases)) {
    it(name, async () => void expect(await unitsWaited(rootFor, burden)).to.be.at.most(5));
  }
});

it("a connection's slice is 1 ms, whether or not another has worked", () => {
  let now = 0;
  performance.now = () => now;
  afterTest(() => Reflect.deleteProperty(performance, "now"));
  function slice(turn: ConnectionSlice) {
    const start = now;
    expect(turn.begin()).to.equal(true);
    while (turn.isOpen) now += 0.25;
    turn.end();
    return now - start - 0.25;
  }
  const turns = new Scheduler();
  const [first, second] = [new ConnectionSlice(turns), new ConnectionSlice(turns)];
  const slices = [first, second, first, first, first, first].map((turn) => ((now += 400), slice(turn)));
  Reflect.deleteProperty(performance, "now");
  expect(slices).to.deep.equal([1, 1, 1, 1, 1, 1]);
});
