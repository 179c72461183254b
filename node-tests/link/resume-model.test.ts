// Random programs against a model of what each end must have seen and must hold, whatever the cuts.
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import fc from "fast-check";
import { RemoteObject, memoryTransportPair, onUnreferenced, release, type Transport } from "farcall";
import { Acceptor } from "../../src/host/admission/acceptor.js";
import { eager } from "../fixtures/network/ledger.js";
import { afterTest, cleanUp } from "../support/clean-up.js";
import { startClient, tables } from "../support/connections.js";
import { until } from "../support/waiting.js";

const OBJECTS = 4;
const SCOPES = 2;

/** In-memory pairs that lose what is in flight when they are cut. */
class Network {
  cuts = 0;
  #current: { lost: boolean; ends: Transport[]; hangUp: (() => void)[] } | undefined;

  constructor(readonly acceptor: Acceptor<undefined>) {}

  readonly dial = () => {
    const pair = (this.#current = { lost: false, ends: memoryTransportPair(), hangUp: [] as (() => void)[] });
    const [near, far] = pair.ends.map((end, side): Transport => ({
      send: (bytes) => end.send(bytes),
      close: () => end.close(),
      open(events) {
        pair.hangUp[side] = () => events.close();
        end.open({
          message: (data) => pair.lost || events.message(data),
          progress: () => {},
          close: () => pair.lost || events.close(),
        });
      },
    }));
    this.acceptor.accept(far, undefined);
    return near;
  };

  cut(serverNotices: boolean) {
    const pair = this.#current!;
    if (pair.lost || !pair.hangUp[0]) return;
    pair.lost = true;
    this.cuts++;
    for (const hangUp of pair.hangUp.slice(0, serverNotices ? 2 : 1)) hangUp();
  }
}

class Thing extends RemoteObject {
  held = false;
  constructor(readonly log: number[]) {
    super();
  }
  touch(step: number) {
    this.log.push(step);
    return step;
  }
  [onUnreferenced]() {
    this.held = false;
  }
}

const index = fc.nat(1000);
const steps = fc.array(
  fc.oneof(
    { weight: 4, arbitrary: fc.record({ kind: fc.constant("fetch"), scope: fc.nat(SCOPES), which: index }) },
    { weight: 3, arbitrary: fc.record({ kind: fc.constantFrom("touch", "release", "callBack"), which: index }) },
    {
      weight: 1,
      arbitrary: fc.record({ kind: fc.constant("closeScope"), scope: fc.integer({ min: 1, max: SCOPES }) }),
    },
    { weight: 1, arbitrary: fc.record({ kind: fc.constant("cut"), serverNotices: fc.boolean() }) },
    { weight: 3, arbitrary: fc.record({ kind: fc.constantFrom("turn", "turn", "turn", "reconnect") }) },
  ),
  { maxLength: 120, size: "max" },
);

async function run(program: any[]) {
  const served: number[] = [];
  const calledBack: number[] = [];
  const things = Array.from({ length: OBJECTS }, () => new Thing(served));
  const root = {
    fetch(step: number, which: number) {
      served.push(step);
      things[which].held = true;
      return things[which];
    },
    async callBack(step: number, listener) {
      served.push(step);
      await listener(step);
      release(listener);
    },
  };
  const errors: unknown[] = [];
  const acceptor = new Acceptor<undefined>({ root, onError: (error) => errors.push(error) }, () => {});
  afterTest(() => acceptor.close());
  const network = new Network(acceptor);
  const client = await startClient(network.dial, eager);
  client.on("error", (error) => errors.push(error));
  client.on("session", () => errors.push("a new session"));

  const scopes: any[] = [client, ...Array.from({ length: SCOPES }, () => client.newVariables())];
  const model = { served: [] as number[], calledBack: [] as number[] };
  /** One entry for each arrival that has not been given back. */
  let arrivals: { proxy: any; scope: object; which: number }[] = [];
  const calls: Promise<unknown>[] = [];
  const listener = (step: number) => void calledBack.push(step);

  for (const [step, { kind, which, scope: slot, serverNotices }] of program.entries()) {
    const scope = scopes[slot];
    const arrival = arrivals[which % arrivals.length];
    if (kind === "fetch") {
      model.served.push(step);
      const isOpen = () => scopes[slot] === scope;
      calls.push(
        scope.root.fetch(step, which % OBJECTS).then(
          (proxy) => isOpen() && arrivals.push({ proxy, scope, which: which % OBJECTS }),
          (error) => (isOpen() || error.outcome !== "ran") && errors.push(error),
        ),
      );
    } else if (kind === "callBack") {
      model.served.push(step);
      model.calledBack.push(step);
      calls.push(client.root.callBack(step, listener));
    } else if (kind === "touch" && arrival) {
      model.served.push(step);
      calls.push(arrival.proxy.touch(step).then((result) => expect(result).to.equal(step)));
    } else if (kind === "release" && arrival) {
      release(arrival.proxy);
      arrivals = arrivals.filter((other) => other !== arrival);
    } else if (kind === "closeScope") {
      scope.close();
      scopes[slot] = client.newVariables();
      arrivals = arrivals.filter((other) => other.scope !== scope);
    } else if (kind === "cut") network.cut(serverNotices);
    else if (kind === "turn") await setImmediate();
    else if (kind === "reconnect") await until(() => client.state === "open");
  }

  await Promise.all(calls);
  /** Releases that are on their way, in either direction, arrive before this returns. */
  const settle = async () => {
    await setImmediate();
    await client.getRemoteContextVariable("none");
  };
  await settle();
  expect({ served, calledBack }).to.deep.equal(model);
  const [end] = acceptor.connections;
  const held = new Set(arrivals.map(({ scope, which }) => `${scopes.indexOf(scope)} ${which}`)).size;
  expect(new Set(arrivals.map(({ proxy }) => proxy)).size).to.equal(held);
  expect(tables(client, end)).to.deep.equal([0, held, held, 0]);
  expect(things.map((thing) => thing.held)).to.deep.equal(
    things.map((_, which) => arrivals.some((arrival) => arrival.which === which)),
  );

  for (const { proxy } of arrivals) release(proxy);
  await settle();
  expect(tables(client, end)).to.deep.equal([0, 0, 0, 0]);
  expect(errors).to.deep.equal([]);
  expect(acceptor.connections).to.have.length(1);
  return network.cuts;
}

describe("calls, releases, scope closes and cuts in any order", () => {
  it("leave both ends as the model has them", async () => {
    let cuts = 0;
    const property = fc.asyncProperty(steps, async (program) => void (cuts += await run(program).finally(cleanUp)));
    await fc.assert(property, { seed: 4, numRuns: 150 });
    expect(cuts).to.be.above(200);
  });
});
