import { expect } from "chai";
import { RMILimitError, keep, memoryTransportPair } from "farcall";
import { Board, boards } from "../support/boards.js";
import { startClient } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { deferred, rejection, until } from "../support/waiting.js";

const down = () => new RangeError("the database is down");
const forEver = () => new Promise(() => {});

/** Its method `flaky` fails that many times on each server but the first. */
function flakyBoards(failures: number) {
  return boards((generation) => {
    let calls = 0;
    return {
      flaky: () => (generation > 1 && calls++ < failures ? Promise.reject(down()) : new Board(`at ${generation}`)),
    };
  });
}

describe("keep with retry", () => {
  it("runs again after a later run fails, while calls on its proxies wait", async () => {
    const { world, client, api, errors } = await flakyBoards(3);
    const asked: unknown[] = [];
    const retry = (error: any, attempt: number) => asked.push([error.name, attempt]) > 0;
    const board = await keep(client, () => api.flaky(), { retry });
    for (const generation of [2, 3]) {
      await world.roll(client);
      expect(await board.name()).to.equal(`at ${generation}`);
      expect(asked.splice(0)).to.deep.equal([1, 2, 3].map((attempt) => ["RangeError", attempt]));
    }
    expect(errors).to.deep.equal([]);
  });

  it("ends with the error once the function says no, or throws", async () => {
    const { world, client, api, errors } = await flakyBoards(Infinity);
    const ends = [deferred(), deferred()];
    const mistake = new TypeError("in the predicate");
    const board = await keep(client, () => api.flaky(), {
      retry: (_, attempt) => attempt < 3,
      onError: ends[0].resolve,
    });
    const throwing = () => {
      throw mistake;
    };
    await keep(client, () => api.flaky().then(() => {}), { retry: throwing, onError: ends[1].resolve });
    await world.roll(client);
    for (const { promise } of ends) expect(await promise).to.be.instanceOf(RangeError);
    expect((await rejection(board.name())).cause).to.be.instanceOf(RangeError);
    expect(errors).to.deep.equal([mistake]);
  });

  it("still rejects when its first run fails", async () => {
    const { client } = await boards();
    expect(await rejection(keep(client, () => Promise.reject(down()), { retry: true }))).to.be.instanceOf(RangeError);
  });

  it("stops when its signal aborts between two runs", async () => {
    const { world, client, api } = await flakyBoards(Infinity);
    const stop = new AbortController();
    let runs = 0;
    const retry = () => (queueMicrotask(() => stop.abort()), true);
    const board = await keep(client, () => (runs++, api.flaky()), { retry, signal: stop.signal });
    const other = await keep(client, () => api.board("other"));
    await world.roll(client);
    await until(() => stop.signal.aborted);
    await world.roll(client);
    await other.name();
    expect([runs, (await rejection(board.name())).code]).to.deep.equal([2, "RMI_RESOURCE_UNAVAILABLE"]);
  });

  async function* twoAfter(last: number) {
    yield* [last + 1, last + 2];
    if (last < 4) throw down();
  }

  for (const reconnects of [true, false]) {
    it(`opens a stream again after its error${reconnects ? "" : ", on a connection that has only one session"}`, async () => {
      const root = { events: twoAfter };
      const [near, far] = memoryTransportPair();
      const [client] = reconnects
        ? [(await boards(() => root)).client]
        : await Promise.all([startClient(near), startClient(far, { root })]);
      const [seen, attempts]: number[][] = [[], []];
      const retry = (_: unknown, attempt: number) => attempts.push(attempt) > 0;
      for await (const id of await keep(client, () => client.root.events(seen.length), { retry })) seen.push(id);
      expect({ seen, attempts }).to.deep.equal({ seen: [1, 2, 3, 4, 5, 6], attempts: [1, 1] });
    });
  }

  it("backs off from a stream that fails after each first item", async () => {
    const opened: number[] = [];
    const events = async function* () {
      yield opened.push(performance.now());
      throw down();
    };
    const { client, api } = await boards(() => ({ events }), { reconnect: { minDelay: 4, maxDelay: 1000 } });
    for await (const count of await keep(client, () => api.events(), { retry: true })) if (count === 7) break;
    // The sixth delay is 128 ms, less at most half for jitter.
    expect(opened[6] - opened[5]).to.be.above(60);
  });

  it("leaves the other parts of a result as they are when one stream is opened again", async () => {
    let runs = 0;
    const { client, api } = await boards(() => ({
      open(last: number) {
        const run = ++runs;
        const steady = (async function* () {
          yield run;
          await forEver();
        })();
        return { board: new Board(`run ${run}`), flaky: twoAfter(last), steady };
      },
    }));
    const seen: number[] = [];
    const { board, flaky, steady } = await keep(client, () => api.open(seen.length), { retry: true });
    for await (const id of flaky) seen.push(id);
    expect([seen.length, await board.name(), (await steady.next()).value]).to.deep.equal([6, "run 1", 1]);
    await until(() => client.statistics.liveValues === 1 && client.statistics.imports === 1);
  });
});

describe("keep without retry", () => {
  it("runs again after a temporary limit has refused a later run", async () => {
    let refusals = 0;
    const world = await deployment((generation) => ({
      root: { board: () => new Board(`at ${generation}`) },
      interceptors: {
        incoming: (_, next) => (generation > 1 && refusals++ < 3 ? Promise.reject(new RMILimitError("busy")) : next()),
      },
    }));
    const client = await world.connect();
    const board = await keep(client, () => client.root.board());
    await world.roll(client);
    expect(await board.name()).to.equal("at 2");
  });

  it("ends at a limit that the same call would exceed again", async () => {
    const world = await deployment((generation) => ({
      root: { take() {} },
      limits: generation > 1 ? { maxMessageBytes: 2000 } : {},
    }));
    const client = await world.connect();
    const ended = deferred();
    await keep(client, () => client.root.take("x".repeat(5000)), { onError: ended.resolve });
    await world.roll(client);
    expect((await ended.promise).message).to.include("maxMessageBytes");
  });
});
