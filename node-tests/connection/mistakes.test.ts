import { expect } from "chai";
import { connect } from "farcall";
import { RMIServer } from "farcall/server";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { api, startPlainServer, unusedPort } from "../support/mistakes.js";
import { rejection } from "../support/waiting.js";

const messageOf = async (promise: Promise<unknown>): Promise<string> => (await rejection(promise)).message;

describe("a usual mistake in Node gets advice:", () => {
  it("the server is not running", async () => {
    const port = await unusedPort();
    for (const url of [`ws://127.0.0.1:${port}`, `ws://localhost:${port}`]) {
      expect(await messageOf(connect(url)))
        .to.include(url)
        .and.include("server is running");
    }
  });

  it("a wrong path", async () => {
    const { url } = await startServer({ path: "/rpc" });
    expect(await messageOf(connect(`${url}x`)))
      .to.include("/rpcx")
      .and.include("`path` option");
  });

  it("a plain HTTP server at that address", async () => {
    const { port } = await startPlainServer();
    expect(await messageOf(connect(`ws://127.0.0.1:${port}`)))
      .to.include("HTTP server")
      .and.include("`httpServer`");
  });

  it("wss:// to a server without TLS", async () => {
    const { url } = await startServer();
    expect(await messageOf(connect(url.replace("ws:", "wss:")))).to.match(/^.*\bws:\/\/.*$/);
  });

  it("an address without a scheme, or a relative one", async () => {
    for (const address of ["localhost:8456", "/rpc"]) {
      expect(await messageOf(connect(address))).to.include("must start with ws://");
    }
  });

  it("a port in use", async () => {
    const { port } = await startPlainServer();
    const message = await messageOf(new RMIServer({ port }).start());
    expect(message).to.include(`:${port}`).and.include("in use").and.include("another `port`");
  });

  it("a refused origin", async () => {
    const { url } = await startServer();
    const message = await messageOf(connect(url, { headers: { origin: "https://app.example" } }));
    expect(message).to.include("https://app.example").and.include("`origins` option");
  });

  it("a method called without its object", async () => {
    const { add } = (await overSocket(api)).api;
    expect(await messageOf((async () => add(1, 2))())).to.match(/"add" was called without its object.*arrow function/);
  });

  it("an unmarked class, in a result or an argument", async () => {
    const { api: proxy } = await overSocket(api);
    expect(await messageOf(proxy.rows()))
      .to.match(/Row/)
      .and.match(/rows\[0\]/)
      .and.match(/RemoteObject/);
    expect(await messageOf(proxy.add(new (class Money {})()))).to.match(/Money.*RMISerialize/);
  });
});

describe("an address in Node", () => {
  it("may start with http://, name localhost, or be a URL", async () => {
    const { port } = await startServer({ root: api });
    for (const address of [
      `http://127.0.0.1:${port}`,
      `ws://localhost:${port}`,
      new URL(`http://localhost:${port}/#a`),
    ]) {
      expect(await (await startClient(address)).root.add(1, 2)).to.equal(3);
    }
  });
});
