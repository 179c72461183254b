import { expect } from "chai";
import { release, remote, RemoteObject, type RMIConnection } from "farcall";
import { inMemory } from "../../support/connections.js";
import { collect } from "../../support/waiting.js";

class Document extends RemoteObject {
  listeners: unknown[] = [];
  on(listener: unknown) {
    this.listeners.push(listener);
  }
}

const counts = ({ statistics }: RMIConnection) =>
  Object.fromEntries(Object.entries(statistics.objects!).map(([name, { count }]) => [name, count]));

describe("statistics.objects", () => {
  const root = { open: () => new Document(), ping() {} };
  const collectStatistics = true;

  it("is there only with collectStatistics", async () => {
    const { client, served } = await inMemory(root, { collectStatistics });
    expect(client.statistics).not.to.have.property("objects");
    expect(served.statistics.objects).to.deep.equal({});
  });

  it("names every kind of export", async () => {
    const other = await inMemory(root);
    const relayed = await other.api.open();
    const all = () => [new Document(), new Document(), remote({}), remote(Object.create(null)), () => {}, relayed];
    const { api, served } = await inMemory({ all }, { collectStatistics });
    const held = await api.all();
    expect(counts(served)).to.deep.equal({ Document: 2, Object: 2, "(function)": 1, "(proxy)": 1 });
    held.forEach(release);
  });

  it("gives the age of the oldest that is still held, in any scope", async () => {
    const { api, client, served } = await inMemory(root, { collectStatistics });
    const scope = client.newVariables();
    const older = await scope.root.open();
    const between = performance.now();
    const newer = await api.open();
    const sinceBetween = performance.now() - between;
    expect(served.statistics.objects!.Document.oldestAge).to.be.above(sinceBetween);
    release(older);
    await api.ping();
    expect(served.statistics.objects!.Document.oldestAge).to.be.within(0, performance.now() - between);
    release(newer);
  });

  it("shows both halves of a cycle, until its scope closes", async () => {
    const { api, client, served } = await inMemory(root, { collectStatistics }, { collectStatistics });
    const scope = client.newVariables();
    await scope.root.open().then((document: any) => document.on(() => document));
    await collect();
    await api.ping();
    expect([counts(served), counts(client)]).to.deep.equal([{ Document: 1 }, { "(function)": 1 }]);
    scope.close();
    await api.ping();
    expect([counts(served), counts(client)]).to.deep.equal([{}, {}]);
  });
});
