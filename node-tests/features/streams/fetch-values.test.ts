import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { expect } from "chai";
import { connect, defineValueClass, isRemoteObject, pipeline, preEncode, remote } from "farcall";
import { connect as connectCore } from "farcall/core";
import { afterTest } from "../../support/clean-up.js";
import { overSocket, startClient, startServer, untilEmpty } from "../../support/connections.js";
import { RawPeer, special, type } from "../../support/raw-peer.js";
import { released } from "../../support/release.js";
import { deferred, rejection } from "../../support/waiting.js";

const echo = (value: unknown) => value;
const bytes = (text: string) => new TextEncoder().encode(text);

describe("the Fetch types", () => {
  it("Headers and URLSearchParams keep their order, their repeats and their identity in a message", async () => {
    const headers = new Headers([
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
      ["x-name", "é"],
    ]);
    const query = new URLSearchParams("b=1&a=%26+😀&b=2");
    const back = await (await overSocket({ echo })).api.echo([headers, query, headers]);
    expect(back[0]).to.be.instanceOf(Headers).and.equal(back[2]);
    expect(back[1]).to.be.instanceOf(URLSearchParams);
    expect([[...back[0]], [...back[1]]]).to.deep.equal([[...headers], [...query]]);
  });

  it("a Request and a Response keep their fields and their bodies, and leave nothing behind", async () => {
    const handle = async (request: Request) => {
      const { method, url, redirect, headers } = request;
      const seen = [request instanceof Request, method, url, redirect, headers.get("x-id"), await request.text()];
      return Response.json(seen, { status: 201, statusText: "Made" });
    };
    const server = await startServer({ root: { handle } });
    await using client = await connect<{ handle: typeof handle }>(server.url);
    const init = { method: "PUT", body: "text", headers: { "x-id": "1" }, redirect: "manual" } as const;
    const response: Response = await client.root.handle(new Request("https://example.com/a?b", init));
    expect(response).to.be.instanceOf(Response).and.include({ status: 201, statusText: "Made" });
    expect(response.headers.get("content-type")).to.equal("application/json");
    expect(await response.json()).to.deep.equal([true, "PUT", "https://example.com/a?b", "manual", "1", "text"]);
    await untilEmpty([client, server.connections[0]]);
  });

  it("those without a body, the error Response and a subclass travel too", async () => {
    const { api } = await overSocket({ echo });
    expect(await api.echo(new Request("https://example.com"))).to.include({ method: "GET", body: null });
    expect(await api.echo(new Response(null, { status: 204 }))).to.include({ status: 204, body: null });
    expect(await api.echo(Response.error())).to.include({ type: "error" });
    expect(await (await api.echo(new (class extends Response {})("own"))).text()).to.equal("own");
  });

  it("a fetched Response keeps its address", async () => {
    const origin = createServer(({ url }, answer) =>
      answer.writeHead(url === "/b" ? 200 : 302, { location: "/b" }).end("b"),
    );
    await once(origin.listen(0, "127.0.0.1"), "listening");
    afterTest(() => origin.close().closeAllConnections());
    const url = `http://127.0.0.1:${(origin.address() as AddressInfo).port}/`;
    const response = await (await overSocket({ get: () => fetch(url) })).api.get();
    expect([response.url, response.redirected, await response.text()]).to.deep.equal([`${url}b`, true, "b"]);
  });

  it("a body streams, and cancelling it reaches its source", async () => {
    const cancelled = deferred();
    const body = new ReadableStream({ start: (source) => source.enqueue(bytes("first")), cancel: cancelled.resolve });
    const reader = (await (await overSocket({ get: () => new Response(body) })).api.get()).body.getReader();
    expect((await reader.read()).value).to.deep.equal(bytes("first"));
    await reader.cancel("enough");
    expect(await cancelled.promise).to.equal("enough");
  });

  it("the body of a result that is never sent is cancelled", async () => {
    const cancelled = deferred();
    const get = () => [new Response(new ReadableStream({ cancel: () => cancelled.resolve() })), Symbol()];
    await rejection((await overSocket({ get })).api.get());
    await cancelled.promise;
  });

  it("a body that is used fails the call before it leaves", async () => {
    const response = new Response("once");
    await response.text();
    const error = await rejection((await overSocket({ echo })).api.echo({ response }));
    expect(error).to.include({ outcome: "not-run" });
    expect(error.message).to.include("arguments[0].response: its body has been read already");
  });

  it("a pipeline reaches what is beside one, and can pass on one without a body", async () => {
    const get = () => ({ response: new Response("body"), headers: new Headers({ a: "1" }), next: remote({ echo }) });
    const api: any = pipeline((await overSocket({ get })).api);
    const result = api.get();
    const [headers, body] = [result.next.echo(result.headers), rejection(result.next.echo(result.response))];
    expect([(await headers).get("a"), await (await result.response).text()]).to.deep.equal(["1", "body"]);
    expect((await body).message).to.include("await it first");
  });

  it("stay behind as the fields of an error, and cannot be encoded ahead", async () => {
    const request = new Request("https://example.com", { headers: { authorization: "secret" } });
    const fail = () =>
      Promise.reject(Object.assign(new Error("why"), { request, all: [request.headers], status: 500 }));
    expect({ ...(await rejection((await overSocket({ fail })).api.fail())) }).to.deep.equal({ status: 500 });
    expect(() => preEncode(new Headers())).to.throw("an instance of");
  });

  it("give way to remote(), autoRemote and the program's own value class", async () => {
    const get = () => new Headers();
    expect(isRemoteObject(await (await overSocket({ get }, { autoRemote: true })).api.get())).to.equal(true);
    class Query extends URLSearchParams {}
    defineValueClass(Query, "fetch.Query", { write: String, read: (text) => new Query(text) });
    const { api } = await overSocket({ echo, get: () => remote(get()) });
    expect(isRemoteObject(await api.get())).to.equal(true);
    expect(await api.echo(new Query("a=1"))).to.be.instanceOf(Query);
  });

  it("fail their call where it is made if the peer is too old, or either end lacks liveValues", async () => {
    const old = await new released.server.RMIServer({ root: { echo } }).start();
    afterTest(() => old.closeWait());
    const { root } = await startClient(old.url);
    const error = await rejection(root.echo(new Headers()));
    expect(error).to.include({ code: "RMI_TRANSFER", outcome: "not-run" });
    expect(error.message).to.include("its receiver is too old to take a Headers");
    expect((await root.echo(new (ArrayBuffer as any)(2, { maxByteLength: 4 }))).byteLength).to.equal(2);

    await using core = await connectCore<any>((await startServer({ root: { echo, get: () => new Headers() } })).url);
    expect((await rejection(core.root.echo(new Headers()))).message).to.include("needs `liveValues`");
    expect((await rejection(core.root.get())).message).to.include("lacks `liveValues`");
  });

  describe("from a peer that writes them by hand", () => {
    async function send(content: unknown, body: unknown = null) {
      const taken: any[] = [];
      const peer = await RawPeer.connect((await startServer({ root: { take: (it: any) => taken.push(it) } })).url);
      peer.send([type.CALL, 1, "", "take", 0, 1, special(21), JSON.stringify(content), body, 0]);
      return { peer, taken };
    }

    it("take only the known fields", async () => {
      const { peer, taken } = await send(["Request", [], { url: "https://a.example/", method: ["PUT"], signal: 1 }]);
      await peer.reply(1);
      expect(taken[0]).to.include({ method: "GET" });
    });

    it("fail the call for what no constructor takes, or would take long over", async () => {
      for (const content of [
        ["Headers", [["a b", ""]], {}],
        ["Response", [], { status: 99 }],
        ["Request", [], { url: `http://${"a".repeat(999)}` }],
      ]) {
        expect((await (await send(content)).peer.reply(1)).value.name).to.equal("RMITransferError");
      }
    });

    it("end the session for what no sender writes", async () => {
      const many = Array.from({ length: 1025 }, () => ["a", ""]);
      const cases = [
        [["Function", [], {}]],
        [["Headers", [[["a"], ""]], {}]],
        [["Headers", many, {}]],
        [["Response", [], {}], "text"],
        [["Request", [], { url: "/relative" }]],
      ];
      for (const [content, body] of cases) {
        expect((await (await send(content, body)).peer.goodbye()).name).to.match(/^RMI(Protocol|Limit)Error$/);
      }
    });
  });
});

describe("a stream that is locked", () => {
  for (const [name, make] of Object.entries({ ReadableStream, WritableStream })) {
    it(`fails its call as not run, and a ${name} is locked as soon as it is sent`, async () => {
      let runs = 0;
      const { api } = await overSocket({ take: () => ++runs });
      const stream = new make();
      const [sent, again] = [api.take(stream), rejection(api.take(stream))];
      expect(stream.locked).to.equal(true);
      expect(await again).to.include({ code: "RMI_TRANSFER", outcome: "not-run" });
      expect([await sent, await api.take()]).to.deep.equal([1, 2]);
    });
  }

  it("leaves the other streams of that call untouched", async () => {
    const [free, locked] = [new ReadableStream(), new ReadableStream()];
    locked.getReader();
    expect((await rejection((await overSocket({ echo })).api.echo(free, locked))).message).to.include("is locked");
    expect(free.locked).to.equal(false);
  });
});
