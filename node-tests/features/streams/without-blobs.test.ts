import { expect } from "chai";
import { connect, liveValues, streams, type Feature } from "farcall/core";
import { all } from "../../fixtures/calls/service.js";
import { bundleFarcall } from "../../support/bundles.js";
import { afterTest } from "../../support/clean-up.js";
import { startServer, untilEmpty } from "../../support/connections.js";
import { projectRoot } from "../../support/processes.js";
import { rejection } from "../../support/waiting.js";

async function connectWith(...features: Feature[]) {
  const root = { echo: (value: unknown) => value, blob: () => new Blob(["text"]), headers: () => new Headers() };
  const server = await startServer({ root });
  const client = await connect<any>(server.url, { features });
  afterTest(() => client.closeWait());
  return { server, client, api: client.root };
}

describe("the feature `streams`", () => {
  it("sends and receives promises, signals and streams", async () => {
    const { api } = await connectWith(streams);
    const controller = new AbortController();
    const sent = { promise: Promise.resolve(1), signal: controller.signal, stream: new Blob(["a"]).stream() };
    const { promise, signal, stream } = await api.echo(sent);
    expect([await promise, await all(stream)]).to.deep.equal([1, [Uint8Array.of(97)]]);
    await new Promise((aborted) => (signal.addEventListener("abort", aborted), controller.abort()));
  });

  it("refuses blobs and the Fetch types in both directions, and the session goes on", async () => {
    const { api, client, server } = await connectWith(streams);
    for (const call of [api.echo(new Blob([])), api.echo(new Headers()), api.blob()]) {
      expect((await rejection(call)).message).to.include("needs `liveValues`");
    }
    expect((await rejection(api.headers())).message).to.include("Headers");
    expect(await api.echo(1)).to.equal(1);
    await untilEmpty([client, ...server.connections]);
  });

  it("takes nothing from `liveValues` if both are listed", async () => {
    const { api } = await connectWith(streams, liveValues);
    const [blob, headers] = await api.echo([new Blob(["text"]), new Headers({ a: "b" })]);
    expect([await blob.text(), headers.get("a")]).to.deep.equal(["text", "b"]);
  });

  it("leaves their code out of a bundle", async () => {
    const bundle = (name: string) =>
      bundleFarcall({
        stdin: { contents: `export { connect, ${name} } from "farcall/core"`, resolveDir: projectRoot },
      });
    const [small, large] = await Promise.all([bundle("streams"), bundle("liveValues")]);
    for (const text of ["a Blob did not arrive", "FileReader", "referrerPolicy"]) {
      expect([small.includes(text), large.includes(text)], text).to.deep.equal([false, true]);
    }
  });
});
