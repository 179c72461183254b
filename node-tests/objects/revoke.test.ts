import { expect } from "chai";
import { RemoteObject, Topic, onUnreferenced, pipeline, revoke } from "farcall";
import { overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { deferred, rejection } from "../support/waiting.js";

class Board extends RemoteObject {
  reads = 0;
  unreferenced = 0;
  read() {
    return ++this.reads;
  }
  [onUnreferenced]() {
    this.unreferenced++;
  }
}

const dead = { code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" };

describe("revoke", () => {
  it("kills the proxies of one peer, or of all", async () => {
    const board = new Board();
    const server = await startServer({ root: { board: () => board, ping() {} } });
    const clients = [await startClient(server.url), await startClient(server.url)];
    const [ada, bob] = await Promise.all(clients.map(({ root }) => root.board()));
    revoke(board, server.connections[0]);
    expect(await rejection(ada.read())).to.include(dead);
    expect([await bob.read(), board.unreferenced]).to.deep.equal([1, 0]);
    revoke(board);
    expect(await rejection(bob.read())).to.include(dead);
    expect([board.reads, board.unreferenced]).to.deep.equal([1, 1]);
    await untilEmpty([...clients, ...server.connections]);
  });

  it("reaches into every scope, and stops the object from being handed back", async () => {
    const board = new Board();
    const { client } = await overSocket({ board: () => board, take: (given) => given.read() });
    const scope = client.newVariables();
    const proxy = await scope.root.board();
    revoke(board);
    for (const call of [proxy.read(), scope.root.take(proxy)]) expect(await rejection(call)).to.include(dead);
    expect(board.reads).to.equal(0);
  });

  it("stops calls that were waiting", async () => {
    const [board, gate] = [new Board(), deferred()];
    const { api } = await overSocket({ board: () => board, slow: () => gate.promise, ping() {} });
    const proxy = await api.board();
    const chain = pipeline(api) as any;
    const waiting = [proxy.read(chain.slow()), chain.board().read(chain.slow())].map(rejection);
    await api.ping();
    revoke(board);
    gate.resolve();
    for (const failure of await Promise.all(waiting)) expect(failure).to.include(dead);
    expect(board.reads).to.equal(0);
  });

  it("gives a new proxy when the object is sent again, and the old one stays dead", async () => {
    const board = new Board();
    const { api } = await overSocket({ board: () => board });
    const old = await api.board();
    revoke(board);
    expect(await (await api.board()).read()).to.equal(1);
    expect(await rejection(old.read())).to.include(dead);
  });

  it("takes a root back", async () => {
    const board = new Board();
    const { api } = await overSocket(board);
    revoke(board);
    expect(await rejection(api.read())).to.include(dead);
  });

  it("of a listener ends its subscription", async () => {
    const topic = new Topic();
    const { api } = await overSocket({ watch: (listener) => void topic.subscribe(listener), ping() {} });
    const listener = () => {};
    await api.watch(listener);
    revoke(listener);
    await api.ping();
    expect(topic.size).to.equal(0);
  });
});
