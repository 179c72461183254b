import { expect } from "chai";
import { ClassResolverRegistry, currentCall, defineValueClass, pipeline, preEncode, withOptions } from "farcall";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

class Point {
  constructor(readonly x: number) {}
}
class Money {
  constructor(readonly cents: number) {}
}
class AppError extends Error {}
defineValueClass(Point, "deferred.Point");
defineValueClass(Money, "deferred.Money", { write: ({ cents }) => cents, read: (cents) => new Money(cents) });
defineValueClass(AppError, "deferred.AppError");

async function duringOutage(root: object, options = {}) {
  const world = await deployment(() => ({ root }));
  const client = await world.connect({ reconnect: { holdCalls: 30_000 }, ...options });
  const lost = nextEvent(client, "state");
  world.down();
  await lost;
  return { world, api: client.root };
}

describe("a call that waits for the next session", () => {
  it("sends the classes that it was given, though the client's resolver does not know them", async () => {
    const classesOf = (...values) => values.map((value) => value.constructor.name);
    const { world, api } = await duringOutage({ classesOf }, { resolver: new ClassResolverRegistry() });
    const call = api.classesOf(new Point(1), new Money(2), new AppError("no"), preEncode(new Point(3)));
    await world.up();
    expect(await call).to.deep.equal(["Point", "Money", "AppError", "Point"]);
  });

  it("is sent with the rest of its timeout, and reports the whole", async () => {
    const deadline = deferred<number>();
    const never = () => new Promise(() => deadline.resolve(currentCall()!.deadline));
    const { world, api } = await duringOutage({ never });
    const madeAt = Date.now();
    const failure = rejection(withOptions(api, { timeout: 1500 }).never());
    await until(() => Date.now() > madeAt + 600);
    const upAt = Date.now();
    await world.up();
    expect(await deadline.promise).to.be.within(madeAt + 1400, upAt + 1499);
    expect((await failure).message).to.include("the timeout of 1500 ms");
  });
});

it("a pipelined call that waits for another connection's result has only the rest of its timeout", async () => {
  const slow = deferred();
  const first = await overSocket({ slow: () => slow.promise });
  const second = await overSocket({ deadline: () => currentCall()!.deadline });
  const madeAt = Date.now();
  const call = withOptions(second.api, { timeout: 60_000 }).deadline(pipeline<any>(first.api).slow());
  await until(() => Date.now() > madeAt + 500);
  const resumedAt = Date.now();
  slow.resolve(1);
  expect(await call).to.be.within(madeAt + 59_000, resumedAt + 59_999);
});

describe("a call that waits at the server does not start while a login is due:", () => {
  async function loggingInAgain(root: object) {
    const renewed = deferred();
    let logins = 0;
    const server = await startServer({ root, profile: "public", authenticate: (token) => token });
    const client = await startClient(server.url, { auth: () => (++logins === 1 ? "first" : renewed.promise) });
    return { server, client, renewed };
  }

  it("a pipelined call", async () => {
    const [started, slow] = [deferred(), deferred()];
    const seen: unknown[] = [];
    const { server, client, renewed } = await loggingInAgain({
      slow: () => (started.resolve(), slow.promise),
      note: () => seen.push(currentCall()!.connection.identity),
    });
    const api = pipeline<any>(client.root);
    const earlier = api.slow();
    const call = api.note(earlier);
    await started.promise;
    await until(() => server.statistics.runningCalls === 2);
    const login = server.connections[0].reauthenticate();
    slow.resolve(1);
    await earlier;
    expect(seen).to.deep.equal([]);
    renewed.resolve("second");
    await Promise.all([login, call]);
    expect(seen).to.deep.equal(["second"]);
  });

  it("a call whose file is still arriving, which ends with its session if the login fails", async () => {
    let runs = 0;
    const { server, client } = await loggingInAgain({ upload: () => runs++ });
    const content = deferred();
    const file = Object.assign(new Blob(["x"]), {
      stream: () =>
        new ReadableStream({ pull: (to) => content.promise.then((bytes) => (to.enqueue(bytes), to.close())) }),
    });
    const call = rejection(client.root.upload(file));
    await until(() => server.statistics.runningCalls === 1);
    const [served] = server.connections;
    void served.reauthenticate();
    content.resolve(new Uint8Array(1));
    await until(() => served.statistics.liveValues === 0);
    served.abort();
    await call;
    await until(() => server.statistics.heldBytes === 0);
    expect(runs).to.equal(0);
  });
});
