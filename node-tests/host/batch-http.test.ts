import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { connect as connectHttp2, createSecureServer } from "node:http2";
import { buffer } from "node:stream/consumers";
import { encode } from "cborg";
import { expect } from "chai";
import { currentCall, httpBatch } from "farcall";
import { RMIHost } from "farcall/host";
import { WebSocketServer } from "ws";
import { BATCH_TYPE, batchServers, bodyOf, callFrame, hello, messagesOf, startHttp } from "../support/batches.js";
import { selfSigned } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { printed } from "../support/printed.js";
import { startProcess } from "../support/processes.js";
import { control, type } from "../support/raw-peer.js";
import { rejection, until } from "../support/waiting.js";

function counter() {
  const root = { runs: 0, add: () => ++root.runs, bytes: (length: number) => new Uint8Array(length) };
  return root;
}

const oneCall = bodyOf(hello(), callFrame(1, "add"));

/** A body that starts with those bytes, and then gives zeros for as long as it is read, or else nothing. */
function endless(start: Uint8Array, flows: boolean) {
  const progress = { bytes: 0 };
  const stream = new ReadableStream({
    start: (controller) => controller.enqueue(start),
    pull: (controller) =>
      flows ? controller.enqueue(new Uint8Array(((progress.bytes += 16_384), 16_384))) : undefined,
  });
  return { stream, progress };
}

for (const [name, serve] of Object.entries(batchServers)) {
  describe(`HTTP's side of a batch, on an ${name}`, () => {
    const start = async (options: object = {}) => {
      const root = counter();
      return { ...(await serve({ root, profile: "trusted", ...options })), root };
    };

    it("answers a batch that is written from the protocol's page", async () => {
      const response = await (await start()).post(oneCall);
      expect([response.status, response.headers.get("content-type")]).to.deep.equal([200, BATCH_TYPE]);
      expect(response.headers.get("cache-control")).to.equal("no-store");
      const [welcome, ...rest] = await messagesOf(response);
      expect([welcome[0], ...rest]).to.deep.equal([1, [type.RETURN, 1, 1, 0], [control.GOODBYE, false, null, ""]]);
    });

    it("takes nothing that a form or a link can send", async () => {
      const { post, root } = await start();
      for (const kind of ["text/plain", "application/x-www-form-urlencoded", `text/plain; ${BATCH_TYPE}`, ""]) {
        expect((await post(oneCall, { headers: { "content-type": kind } })).status).to.equal(415);
      }
      expect((await post(oneCall, { headers: { "content-encoding": "gzip" } })).status).to.equal(415);
      expect((await post(null, { method: "GET" })).status).to.equal(405);
      expect(root.runs).to.equal(0);
    });

    it("lets in the listed origins, and no others", async () => {
      const { post, root, client } = await start({ origins: ["https://app.example"] });
      const asking = { "access-control-request-headers": "content-type,x-trace" };
      const preflight = (origin: string) => post(null, { method: "OPTIONS", headers: { origin, ...asking } });
      const allowed = await preflight("https://app.example");
      expect(allowed.status).to.equal(204);
      expect(Object.fromEntries(allowed.headers)).to.include({
        "access-control-allow-origin": "https://app.example",
        "access-control-allow-headers": "content-type,x-trace",
        "access-control-allow-credentials": "true",
        vary: "origin",
      });
      for (const origin of ["https://other.example", "null", "http://localhost"]) {
        for (const response of [await preflight(origin), await post(oneCall, { headers: { origin } })]) {
          expect([response.status, response.headers.get("access-control-allow-origin")]).to.deep.equal([403, null]);
        }
      }
      const error = await rejection(client({ headers: { origin: "https://other.example" } }).add());
      expect([error.outcome, root.runs]).to.deep.equal(["not-run", 0]);
      expect(error.message).to.include("`origins` option");
      const refusal = await post(bodyOf(hello()).subarray(1), { headers: { origin: "https://app.example" } });
      expect(refusal.headers.get("access-control-allow-origin")).to.equal("https://app.example");
    });

    it('allows no cookies for "*"', async () => {
      const { headers } = await (
        await start({ origins: "*" })
      ).post(oneCall, { headers: { origin: "https://a.example" } });
      expect(headers.get("access-control-allow-origin")).to.equal("*");
      expect(headers.has("access-control-allow-credentials")).to.equal(false);
    });

    const malformed: Record<string, Uint8Array> = {
      empty: new Uint8Array(0),
      "cut short": oneCall.subarray(0, -1),
      "with more at its end": Buffer.concat([oneCall, Buffer.from([0])]),
      "without a HELLO": bodyOf(callFrame(1, "add")),
      "with its HELLO in a parcel": bodyOf(encode([0, 0, [control.PARCEL, hello().length]]), hello()),
      "with a frame left out": bodyOf(hello(), callFrame(2, "add")),
      "that ends within a parcel": bodyOf(hello(), encode([0, 0, [control.PARCEL, 100]])),
      "with an empty message": bodyOf(hello(), new Uint8Array(0)),
      "of a later protocol": bodyOf(encode([0, 0, [control.HELLO, "farcall", 9, 9, null]])),
    };
    it("answers 400 to a body that is malformed, and runs none of it", async () => {
      const { post, root, server } = await start();
      for (const [what, body] of Object.entries(malformed))
        expect((await post(body as never)).status, what).to.equal(400);
      expect(root.runs).to.equal(0);
      await until(() => server.statistics.heldBytes === 0);
    });

    it("never says that nothing ran once something has", async () => {
      const response = await (await start()).post(bodyOf(hello(), callFrame(1, "add"), Buffer.from([0xff])));
      expect([response.status, (await messagesOf(response))[0][0]]).to.deep.equal([200, control.WELCOME]);
    });

    it("stops reading a body without a length at the limit", async () => {
      const { post, root } = await start({ limits: { maxMessageBytes: 100_000 } });
      expect((await post(endless(oneCall, true).stream)).status).to.equal(413);
      expect((await post(endless(Buffer.from([0, 1, 0, 0]), true).stream)).status).to.equal(413);
      expect(root.runs).to.equal(0);
    });

    it("gives up on a body that stalls, before and after its HELLO", async () => {
      const { post, root, server } = await start({ connectionTimeout: 300 });
      for (const sent of [oneCall.subarray(0, 10), oneCall]) {
        expect((await post(endless(sent, false).stream)).status).to.equal(408);
      }
      expect(root.runs).to.equal(0);
      await until(() => server.statistics.heldBytes === 0);
    });

    it("holds little for a client that does not read, and then ends it", async () => {
      const heartbeat = { interval: 100, timeout: 400 };
      const { post, server } = await start({ heartbeat, limits: { maxBufferedBytes: 1_000_000 } });
      const calls = Array.from({ length: 500 }, (_, index) => callFrame(index + 1, "bytes", 1_000_000));
      const response = await post(bodyOf(hello(), ...calls));
      let peak = 0;
      await until(() => ((peak = Math.max(peak, server.statistics.heldBytes)), server.statistics.heldBytes === 0));
      expect(peak).to.be.below(4_000_000);
      expect(server.statistics.calls).to.be.below(100);
      await response.body!.cancel().catch(() => {});
    });

    it("counts refused logins against the address", async () => {
      const { client, statuses } = await start({
        profile: "public",
        authenticate: () => null,
        limits: { maxRefusalsPerAddress: 2 },
      });
      for (let n = 0; n < 3; n++) await rejection(client().add());
      expect(statuses).to.deep.equal([401, 401, 429]);
    });

    it("cannot be made to wait for its client", async () => {
      const root = {
        call: (callback) => callback(),
        ask: () => currentCall()!.connection.getRemoteContextVariable("x"),
      };
      const { post, client } = await start({ root });
      expect((await rejection(client().ask())).message).to.include("HTTP batch");
      const withCallback = encode([1, 0, [type.CALL, 1, "", "call", 0, 1, -16, 0, 0, 1, 0, 3]]);
      expect(JSON.stringify(await messagesOf(await post(bodyOf(hello(), withCallback))))).to.include("HTTP batch");
    });
  });
}

describe("a batch's body", () => {
  it("is not read past its HELLO before the client is admitted, nor at all if its length is too much", async () => {
    const { post } = await batchServers.RMIHost({ authenticate: () => Promise.reject(new Error("no")) });
    for (const [headers, status] of [
      [{}, 401],
      [{ "content-length": "40000000" }, 413],
    ] as const) {
      const { stream, progress } = endless(oneCall, true);
      expect((await post(stream, { headers })).status).to.equal(status);
      expect(progress.bytes).to.be.at.most(16_384);
    }
  });

  it("that is refused loses its socket if it goes on", async () => {
    const { url } = await batchServers.RMIServer({});
    const request = httpRequest(url, {
      method: "POST",
      headers: { "content-type": BATCH_TYPE, "content-length": 1e9 },
    });
    request.on("error", () => {}).write(oneCall);
    const [response] = await once(request, "response");
    expect(response.resume().statusCode).to.equal(413);
    await new Promise((resolve) => request.socket!.on("close", resolve));
  });
});

describe("an RMIServer with httpBatch on a shared HTTP server", () => {
  it("takes its own path, and leaves the rest to listeners of any age", async () => {
    const { server: httpServer, url } = await startHttp();
    const first = await startServer({ httpServer, path: "/é", httpBatch: true, root: { who: () => "first" } });
    await startServer({ httpServer, httpBatch: true, root: { who: () => "any" } });
    httpServer.on("request", (_request, response) => response.end("the app"));
    const who = (path: string) => httpBatch<any>(url + path).who();
    expect([await who("/é?a=1"), await who("/other")]).to.deep.equal(["first", "any"]);
    expect(await (await fetch(`${url}/other`, { method: "POST", body: "{}" })).text()).to.equal("the app");
    expect(await (await fetch(`${url}/é`)).text()).to.equal("the app");
    expect(await (await startClient(`${url}/é`)).root.who()).to.equal("first");
    await first.closeWait();
    expect(await who("/é")).to.equal("any");
  });

  it("answers over HTTP/2", async () => {
    const { cert, key } = selfSigned();
    const httpServer = createSecureServer({ cert, key, allowHTTP1: true }).listen(0, "127.0.0.1");
    afterTest(() => httpServer.close());
    await once(httpServer, "listening");
    const server = await startServer({ httpServer, httpBatch: true, root: counter() });
    const session = connectHttp2(`https://127.0.0.1:${server.port}`, { ca: cert });
    afterTest(() => session.destroy());
    const fetchOverHttp2 = async (_url: string, { body }: RequestInit) => {
      const stream = session.request({ ":method": "POST", "content-type": BATCH_TYPE }).end(body as Uint8Array);
      return new Response(await buffer(stream), { headers: { "content-type": BATCH_TYPE } });
    };
    const api = httpBatch<any>(server.url, { fetch: fetchOverHttp2 });
    expect([await api.add(new Uint8Array(500_000)), (await api.bytes(2_000_000)).length]).to.deep.equal([1, 2_000_000]);
  });

  it("is off by default", async () => {
    const server = await startServer({ root: counter() });
    expect((await rejection(httpBatch<any>(server.url).add())).message).to.include("`httpBatch: true`");
  });
});

describe("the outcome of a batch", () => {
  const failureFrom = async (listener) => rejection(httpBatch<any>((await startHttp(listener)).url).add());

  it("is unknown when a proxy answers in the server's place, whatever it says", async () => {
    for (const status of [200, 204, 401, 404, 502, 504]) {
      const error = await failureFrom((_request, response) => response.writeHead(status).end("<html>"));
      expect(error).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
      expect(error.message).to.include(`status ${status}`);
    }
  });

  it("is unknown when the answer breaks off or cannot be read", async () => {
    const typed = (response) => response.writeHead(403, { "content-type": BATCH_TYPE });
    const listeners = [
      (request) => request.socket.destroy(),
      (_request, response) => typed(response).end(),
      (request, response) => typed(response).write("\0\0", () => request.socket.destroy()),
      (_request, response) => typed(response).write("<html>"),
      (_request, response) => typed(response).write(bodyOf(Buffer.from([0xff]))),
    ];
    for (const listener of listeners)
      expect(await failureFrom(listener), String(listener)).to.include({ outcome: "unknown" });
  });

  it("is not-run when nothing listens, or auth fails or takes too long", async () => {
    const { server, url } = await startHttp();
    await once(server.close(), "close");
    const error = await rejection(httpBatch<any>(`${url}/rpc?token=secret`).add());
    expect(error).to.include({ code: "RMI_IO_FAILURE", outcome: "not-run" });
    expect(error.message).to.include("ECONNREFUSED").and.not.include("secret");
    const cause = new Error("no token");
    expect(await rejection(httpBatch<any>(url, { auth: () => Promise.reject(cause) }).add())).to.include({
      cause,
      outcome: "not-run",
    });
    const late = httpBatch<any>(url, { auth: () => new Promise(() => {}), timeout: 10 });
    expect(await rejection(late.add())).to.include({ code: "RMI_TIMEOUT", outcome: "not-run" });
  });

  it("takes no credentials along a redirect", async () => {
    let followed = false;
    const elsewhere = await startHttp((_request, response) => ((followed = true), response.end()));
    const error = await failureFrom((_request, response) => response.writeHead(307, { location: elsewhere.url }).end());
    expect([error.message.includes("redirects"), followed]).to.deep.equal([true, false]);
  });
});

describe("an RMIHost", () => {
  const request = (url: string, init?: RequestInit) => new Request(url, init);

  it("serves its path only, and batches unless they are off", async () => {
    const host = new RMIHost({ path: "/rpc", httpBatch: false });
    expect((await host.fetch(request("http://127.0.0.1/other"))).status).to.equal(404);
    expect((await host.fetch(request("http://127.0.0.1/rpc?a", { method: "POST" }))).status).to.equal(426);
  });

  it("says what to do if the runtime cannot upgrade", async () => {
    const response = await new RMIHost().fetch(request("http://127.0.0.1/", { headers: { upgrade: "websocket" } }));
    expect(response.status).to.equal(501);
    expect(printed.join()).to.include("host.fetch(request, server)");
  });

  it("warns once if it is open with no profile, or is public and sees no addresses", async () => {
    for (const [host, url] of [
      [new RMIHost(), "http://localhost/"],
      [new RMIHost(), "https://app.example/"],
      [new RMIHost({ profile: "public" }), "https://app.example/"],
      [new RMIHost({ profile: "trusted" }), "https://app.example/"],
    ] as const) {
      for (const _ of [1, 2]) await host.fetch(request(url));
    }
    expect(printed.map((text) => /trusted peers|clientAddress/.exec(text)?.[0])).to.deep.equal([
      "trusted peers",
      "clientAddress",
    ]);
  });

  it("accepts a standard socket, with the origin check, resume and closing", async () => {
    const { server, url } = await startHttp();
    let closes = 0;
    const host = new RMIHost({ root: counter(), onClose: () => closes++ });
    const sockets = new WebSocketServer({ server }).on("connection", (socket, { headers }) => {
      host.accept(socket, request(url, { headers: headers as never }));
    });
    afterTest(() => host.closeWait());
    const client = await startClient(url, { reconnect: { minDelay: 1 } });
    for (const socket of sockets.clients) socket.terminate();
    expect([await client.root.add(), host.connections.length]).to.deep.equal([1, 1]);
    const stranger = await rejection(startClient(url, { headers: { origin: "https://other.example" } }));
    expect(stranger.message).to.include("origin");
    await Promise.all([host.closeWait(), host.closeWait()]);
    expect([closes, host.statistics.heldBytes]).to.deep.equal([1, 0]);
  });
});

describe("farcall call --http-batch", () => {
  it("calls with one POST, and has the usual exit codes", async () => {
    const root = { join: (...parts: unknown[]) => parts.join("+"), fail: () => Promise.reject(new Error("no")) };
    const { url } = await batchServers.RMIServer({ root });
    const main = new URL("../../src/cli/main.ts", import.meta.url);
    const call = (...words: string[]) => startProcess(main, ["call", "--http-batch", url, ...words]);
    const runs = [call("join", "1", '"a"'), call("fail"), call("missing")];
    expect(await runs[0].line()).to.equal("1+a");
    expect(await Promise.all(runs.map(({ exited }) => exited))).to.deep.equal([0, 1, 4]);
  });
});
