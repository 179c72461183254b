import { spawn } from "node:child_process";
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { PassThrough } from "node:stream";
import { text } from "node:stream/consumers";
import { expect } from "chai";
import { mapRemote, pipeline } from "farcall";
import { overSocket, startClient, startServer } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../../support/waiting.js";

describe("a Node stream that cannot be read at once", () => {
  it("keeps the output of a child process that exits while the link is full", async () => {
    const [started, muted, exited] = [deferred(), deferred(), deferred()];
    async function run() {
      started.resolve();
      await muted.promise;
      return [new Uint8Array(2000), spawn("echo", ["hello"]).on("exit", () => setImmediate(exited.resolve)).stdout];
    }
    const server = await startServer({ root: { run }, limits: { maxBufferedBytes: 1024 } });
    const relay = await Relay.to(server.port);
    const call = (await startClient(relay.url)).root.run();
    await started.promise;
    relay.muted = true;
    muted.resolve();
    await exited.promise;
    relay.cut();
    relay.muted = false;
    expect(await text((await call)[1])).to.equal("hello\n");
  });
});

/** Each has already failed, or lost its chance to be read in time, when `over` resolves. */
const sources = {
  "a missing file"() {
    const stream = createReadStream("/no/such/file");
    const check = async (received) => expect(await rejection(text(received))).to.include({ code: "ENOENT" });
    return { stream, over: new Promise<void>((resolve) => stream.on("close", resolve)), check };
  },
  "the output of a child process"() {
    const child = spawn("echo", ["hello"]);
    const check = async (received) => expect(await text(received)).to.equal("hello\n");
    return { stream: child.stdout, over: once(child, "exit").then(() => new Promise(setImmediate)), check };
  },
  "a promise that rejects"() {
    const check = async (received) => expect((await rejection(received)).message).to.equal("no");
    return { stream: Promise.reject(new Error("no")), over: new Promise(setImmediate), check };
  },
};

for (const [name, open] of Object.entries(sources)) {
  describe(`${name}, while it waits to be sent`, () => {
    let source: ReturnType<typeof open>;
    const start = () => (source = open()).stream;
    const waitAfter = async (_call, next) => {
      const result = await next();
      await source.over;
      return result;
    };

    it("arrives from behind an interceptor, wherever it is in the result", async () => {
      const root = {
        direct: () => ({ nested: [new Map([["key", start()]])] }),
        later: async () => (await new Promise(setImmediate), [start()]),
        promised: () => ({ promise: Promise.resolve([start()]) }),
      };
      const { api } = await overSocket(root, { interceptors: { incoming: [waitAfter] } });
      const { nested } = await api.direct();
      await source.check(nested[0].get("key"));
      const [later] = await api.later();
      await source.check(later);
      const [promised] = await (await api.promised()).promise;
      await source.check(promised);
    });

    it("arrives as an argument that an interceptor delays", async () => {
      const waitBefore = async (_call, next) => (await source.over, next());
      const root = { take: ([received]) => source.check(received).then(() => {}) };
      const { api } = await overSocket(root, {}, { interceptors: { outgoing: [waitBefore] } });
      await api.take([start()]);
    });

    it("arrives as an argument of a held call", async () => {
      const root = { take: ([received]) => source.check(received).then(() => {}) };
      const { server, client, api } = await overSocket(root, {}, { reconnect: { holdCalls: 30_000, minDelay: 5 } });
      const { port } = server;
      await Promise.all([nextEvent(client, "state", (state) => state === "reconnecting"), server.closeWait()]);
      const call = api.take([start()]);
      await source.over;
      await startServer({ root, port });
      await call;
    });

    it("arrives from a map whose other elements take longer", async () => {
      const root = {
        list: () => [0, 1],
        read: async (index: number) => (index === 0 ? [start()] : (await until(() => source), await source.over, [])),
      };
      source = undefined as never;
      const api: any = pipeline((await overSocket(root)).api);
      const [[received]]: any = await mapRemote(api.list(), (index) => api.read(index));
      await source.check(received);
    });
  });
}

describe("an interceptor that does not pass a Node stream on", () => {
  it("can pipe it into another", async () => {
    const pipes = async (_call, next) => {
      const output = await next();
      await new Promise(setImmediate);
      return output.pipe(new PassThrough());
    };
    const { api } = await overSocket(
      { run: () => spawn("echo", ["hello"]).stdout },
      { interceptors: { incoming: [pipes] } },
    );
    expect(await text(await api.run())).to.equal("hello\n");
  });

  it("closes it by throwing", async () => {
    const stream = createReadStream(new URL(import.meta.url));
    const refuses = async (_call, next) => {
      await next();
      throw new Error("refused");
    };
    const { api } = await overSocket({ read: () => stream }, { interceptors: { incoming: [refuses] } });
    await rejection(api.read());
    await until(() => stream.closed);
  });
});
