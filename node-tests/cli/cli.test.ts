import { once } from "node:events";
import { createServer, type AddressInfo } from "node:net";
import { setTimeout } from "node:timers/promises";
import { expect } from "chai";
import { RemoteObject, defineStub, pingServer, shutdownServer } from "farcall";
import manifest from "../../package.json" with { type: "json" };
import { toJson } from "../../src/cli/json.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { RawPeer } from "../support/raw-peer.js";
import { deferred, rejection, until } from "../support/waiting.js";

const fixtures = "node-tests/fixtures/cli";
const start = (args: string[], env = {}) =>
  startProcess(new URL("../../src/cli/main.ts", import.meta.url), args, { env });

async function farcall(args: string[], env = {}) {
  const { child, exited, stderr } = start(args, env);
  const chunks: Buffer[] = [];
  child.stdout.on("data", (chunk) => chunks.push(chunk));
  return { code: await exited, stdout: Buffer.concat(chunks).toString(), stderr: stderr() };
}

async function output(args: string[], env = {}) {
  const { stdout, ...rest } = await farcall(args, env);
  expect(rest).to.deep.equal({ code: 0, stderr: "" });
  return stdout;
}

async function expectFailure(args: string[], code: number, message: RegExp, env = {}) {
  const { stderr, ...rest } = await farcall(args, env);
  expect(stderr, args.join(" "))
    .to.match(/^farcall: .*\n$/)
    .and.match(message);
  expect(rest, stderr).to.deep.equal({ code, stdout: "" });
  return stderr;
}

async function serve(module: string, args: string[] = [], env = {}) {
  const server = start(["serve", `${fixtures}/${module}`, "--port=0", "--json", ...args], env);
  return { ...server, ...(JSON.parse(await server.line()) as { url: string; port: number }) };
}

const linesOf = (text: string) => (text.match(/.*\n/g) ?? []).map((line) => JSON.parse(line));

describe("the farcall command", () => {
  it("prints its help and version", async () => {
    expect(await output(["call", "--help"])).to.match(/^Usage: farcall[^]*FARCALL_AUTH[^]*Exit codes/);
    expect(await output(["-v"])).to.equal(`${manifest.version}\n`);
  });

  const url = "ws://127.0.0.1:1";
  for (const [args, message, env] of [
    [[], /Name a command: serve, ping/],
    [["constructor"], /no command "constructor"/],
    [["ping", url, "--nope"], /Unknown option '--nope'\. See farcall --help/],
    [["ping", url, "--port=1"], /ping does not take --port/],
    [["call", url], /call takes <url> <method>/],
    [["ping", url, "more"], /ping takes <url>/],
    [["ping", "localhost:1"], /must start with ws:/],
    [["ping", url, "--timeout", "-1"], /--timeout takes a whole number .* not "-1"/],
    [["call", url, "greet", "1", "Ada"], /Argument 2 is not JSON/],
    [["ping", url], /^farcall: FARCALL_AUTH_JSON is not JSON\n$/, { FARCALL_AUTH_JSON: "secret" }],
    [["serve", "missing.mjs"], /no file "missing.mjs"/],
    [["serve", `${fixtures}/nothing.mjs`], /nothing to serve/],
    [["serve", `${fixtures}/functions.mjs`, "--host="], /--host is empty/],
    [["serve", `${fixtures}/functions.mjs`, "--profile=open"], /--profile takes public or trusted, not "open"/],
    [["serve", `${fixtures}/functions.mjs`], /FARCALL_AUTH is empty/, { FARCALL_AUTH: "" }],
    [["serve", `${fixtures}/functions.mjs`], /not FARCALL_AUTH_JSON/, { FARCALL_AUTH_JSON: "1" }],
  ] as [string[], RegExp, object?][]) {
    it(`ends with 2 and says ${message}`, () => expectFailure(args, 2, message, env));
  }

  describe("serve", () => {
    it("serves a class, with an instance for each client, until it is shut down", async () => {
      const { url, exited } = await serve("api.ts", ["--allow-shutdown", "--path=/rpc"]);
      expect(url).to.match(/^ws:\/\/127\.0\.0\.1:\d+\/rpc$/);
      expect(await output(["ping", url])).to.match(/^The server answered in \d+ ms\n$/);
      expect(await output(["describe", url])).to.equal("add\ncount\ncounter\nfail\nslow\n");
      expect(await output(["call", url, "add", "-1.5", "4"])).to.equal("2.5\n");
      expect(await output(["call", url, "counter", "--json"])).to.equal('{"$remote":["next"]}\n');
      for (const client of [await startClient(url), await startClient(url)]) {
        expect(await client.root.count()).to.equal(1);
        await client.closeWait();
      }
      await expectFailure(["call", url, "fail"], 1, /The method threw RMITimeoutError: thrown by the method/);
      expect(await output(["shutdown", url])).to.equal("The server is closing\n");
      expect(await exited).to.equal(0);
      await expectFailure(["ping", url], 3, /server is running/);
    });

    it("serves a module's functions, and refuses a shutdown by default", async () => {
      const { url, port } = await serve("functions.mjs");
      await expectFailure(["shutdown", url], 4, /--allow-shutdown/);
      expect(await output(["describe", url])).to.equal("greet\n");
      expect(await output(["call", url, "greet", '"Ada"'])).to.equal("Hello, Ada\n");
      await expectFailure(["call", url, "toString"], 4, /no method "toString"/);
      await expectFailure(["serve", `${fixtures}/functions.mjs`, `--port=${port}`], 3, /port is in use/);
    });

    for (const profile of ["trusted", "public"]) {
      it(`demands FARCALL_AUTH of every request with --profile ${profile}`, async () => {
        const env = { FARCALL_AUTH: "open sesame" };
        const server = await serve("functions.mjs", ["--allow-shutdown", "--profile", profile], env);
        await expectFailure(["describe", server.url], 4, /wrong credentials/);
        await expectFailure(["ping", server.url], 4, /wrong credentials/, { FARCALL_AUTH: "guess" });
        await expectFailure(["shutdown", server.url], 4, /wrong credentials/, { FARCALL_AUTH_JSON: '["open sesame"]' });
        expect(await output(["call", server.url, "greet", "1"], env)).to.equal("Hello, 1\n");
        expect(await pingServer(server.url, { auth: env.FARCALL_AUTH })).to.equal(true);
        await output(["shutdown", server.url], env);
        expect(await server.exited).to.equal(0);
        expect(linesOf(server.stderr())).to.have.length(3);
        expect(server.stderr())
          .to.include("wrong credentials")
          .and.not.match(/sesame|guess/);
      });
    }

    it("masks errors with --profile public, and logs them and its warnings as JSON", async () => {
      const [masking, open] = await Promise.all([
        serve("compiled.cjs", ["--profile=public"]),
        serve("compiled.cjs", ["--origin=https://a.example"]),
      ]);
      const { id } = await rejection((await startClient(masking.url)).root.mistake());
      expect((await rejection(shutdownServer(masking.url))).message).to.include("--allow-shutdown");
      expect(await rejection((await startClient(open.url)).root.mistake())).to.be.instanceOf(TypeError);
      await until(() => linesOf(masking.stderr()).length === 2 && linesOf(open.stderr()).length === 2);
      expect(linesOf(masking.stderr())[0].log).to.include(id).and.include("TypeError").and.include("compiled.cjs");
      const [warning, mistake] = linesOf(open.stderr());
      expect(warning.log).to.include("Set --profile public");
      expect(mistake.log).to.include('"mistake" threw: TypeError');
    });

    it("serves a default class that was compiled to CommonJS, and outlives the reader of its output", async () => {
      const { url, child, stderr } = await serve("compiled.cjs");
      await once(child.stdout.destroy(), "close");
      for (const client of [await startClient(url, { reconnect: false }), await startClient(url)]) {
        expect([await client.root.count(), await client.root.count()]).to.deep.equal([1, 2]);
      }
      expect([child.exitCode, stderr()]).to.deep.equal([null, ""]);
    });

    it("admits only the pages that --origin names", async () => {
      const { url } = await serve("functions.mjs", ["--origin=https://a.example", "--origin=https://b.example"]);
      await startClient(url, { headers: { origin: "https://b.example" } });
      const stranger = await RawPeer.open(url, { origin: "https://c.example" });
      stranger.hello();
      expect((await stranger.goodbye()).message).to.include("c.example");
    });

    it("lets a call finish after SIGTERM", async () => {
      const server = await serve("api.ts");
      const client = await startClient(server.url, { reconnect: false, closeTimeout: 30_000 });
      const result = client.root.slow();
      expect(await server.line()).to.equal("started");
      server.child.kill("SIGTERM");
      await until(() => client.state !== "open");
      server.child.stdin.write("go");
      expect(await result).to.equal("finished");
      expect(await server.exited).to.equal(0);
    });

    it("reports a module that does not load in one line", () =>
      expectFailure(["serve", `${fixtures}/broken.mjs`], 6, /Cannot load .*first line\\u000asecond line/));
  });

  describe("as a client", () => {
    it("sends JSON credentials, and describes a stub", async () => {
      class Named extends RemoteObject {
        run() {}
      }
      defineStub(Named, "cli.Named", {});
      const seen: unknown[] = [];
      const { url } = await startServer({
        name: "north",
        root: new Named(),
        authenticate: (given) => seen.push(given),
      });
      const described = await output(["describe", url, "--json"], { FARCALL_AUTH_JSON: '{"user":"ada"}' });
      expect(JSON.parse(described)).to.deep.equal({ name: "north", stubs: ["cli.Named"], methods: ["run"] });
      expect(seen).to.deep.equal([{ user: "ada" }]);
    });

    it("says that a server has no root", async () =>
      expectFailure(["describe", (await startServer()).url], 4, /no root/));

    it("prints a large result whole", async () => {
      const { url } = await startServer({ root: { text: () => "é".repeat(1_000_000) } });
      expect((await output(["call", url, "text"])) === `${"é".repeat(1_000_000)}\n`).to.equal(true);
    });

    it("prints errors as JSON", async () => {
      const fail = () => Promise.reject(Object.assign(new RangeError("too far"), { code: "E_FAR" }));
      const { url } = await startServer({ root: { fail } });
      const { code, stdout, stderr } = await farcall(["call", url, "fail", "--json"]);
      expect([code, stdout]).to.deep.equal([1, ""]);
      expect(JSON.parse(stderr).error).to.deep.equal({
        name: "RangeError",
        message: "too far",
        code: "E_FAR",
        outcome: "ran",
      });
    });

    it("prints a stream item by item, and stops it when the reader has had enough", async () => {
      const stopped = deferred();
      async function* numbers() {
        try {
          for (let n = 0; ; n++) yield { n };
        } finally {
          stopped.resolve();
        }
      }
      const { url } = await startServer({ root: { numbers } });
      const command = start(["call", url, "numbers", "--json"]);
      expect([await command.line(), await command.line()]).to.deep.equal(['{"n":0}', '{"n":1}']);
      command.child.stdout.destroy();
      expect([await command.exited, command.stderr()]).to.deep.equal([0, ""]);
      await stopped.promise;
    });

    it("tells a stream that throws from a server that dies", async () => {
      async function* broken() {
        yield "one";
        throw new Error("no more");
      }
      const { url } = await startServer({ root: { broken } });
      expect(await farcall(["call", url, "broken"])).to.deep.equal({
        code: 1,
        stdout: "one\n",
        stderr: "farcall: The method threw Error: no more\n",
      });

      const server = await serve("api.ts");
      const calling = farcall(["call", server.url, "slow", "--json"]);
      await server.line();
      await server.kill();
      const { code, stderr } = await calling;
      expect([code, JSON.parse(stderr).error.outcome]).to.deep.equal([3, "unknown"]);
    });

    it("waits for a call for as long as a draining server does", async () => {
      const slow = () => (server.close(), setTimeout(1000, "finished"));
      const server = await startServer({ root: { slow }, closeTimeout: 30_000 });
      expect(await output(["call", server.url, "slow"])).to.equal("finished\n");
    });

    it("ends with 5 when the server or the method takes too long", async () => {
      const silent = createServer((socket) => socket.on("error", () => {}).resume());
      await once(silent.listen(0, "127.0.0.1"), "listening");
      afterTest(() => silent.close());
      const silentUrl = `ws://127.0.0.1:${(silent.address() as AddressInfo).port}`;
      await expectFailure(["ping", silentUrl, "--timeout=50"], 5, /within 50 ms/);
      await expectFailure(["describe", silentUrl, "--timeout=50"], 5, /within 50 ms/);
      const { url } = await startServer({ root: { hang: () => new Promise(() => {}) } });
      await expectFailure(["call", url, "hang", "--timeout=1000"], 5, /1000 ms/);
    });

    it("keeps a peer's text from steering the terminal", async () => {
      const text = "a\u001b]0;title\u0007\u009b2J\r\u202e\u007f\nb";
      const shown = "a\\u001b]0;title\\u0007\\u009b2J\\u000d\\u202e\\u007f";
      const root = {
        [text]() {},
        text: () => text,
        nested: () => ({ [text]: [text] }),
        fail: () => Promise.reject(Object.assign(new Error(text), { name: text })),
      };
      const { url } = await startServer({ root });
      expect(await output(["call", url, "text"])).to.equal(`${shown}\nb\n`);
      expect(await output(["describe", url])).to.equal(`${shown}\\u000ab\nfail\nnested\ntext\n`);
      for (const flags of [[], ["--json"]]) {
        const json = await output(["call", url, "nested", ...flags]);
        expect(json).to.match(/^[ -~\n]+$/);
        expect(JSON.parse(json)).to.deep.equal(root.nested());
      }
      expect(await expectFailure(["call", url, "fail"], 1, /^[ -~]+\n$/)).to.include(shown);
      const refusing = await startServer({ authenticate: () => Promise.reject(new Error(text)) });
      await expectFailure(["describe", refusing.url], 4, /^[ -~]+\n$/);
    });

    it("refuses a small result that would be endless as JSON", async () => {
      let doubled: unknown[] = [];
      for (let level = 0; level < 60; level++) doubled = [doubled, doubled];
      const { url } = await startServer({ root: { doubled: () => doubled } });
      await expectFailure(["call", url, "doubled"], 6, /too large to print/);
    });
  });

  it("gives every kind of value its nearest JSON", () => {
    const cycle: unknown[] = [];
    cycle.push(cycle);
    const shared = { a: 1 };
    for (const [value, json] of [
      [[undefined, , NaN, -Infinity, -12n], '[null,null,"NaN","-Infinity","-12"]'],
      [-(16n ** 2000n), `"-0x1${"0".repeat(2000)}"`],
      [[new Map([[1, new Set([2])]])], "[[[1,[2]]]]"],
      [[new Date(0), new Date(NaN), /a/g, new URL("ws://a/")], '["1970-01-01T00:00:00.000Z",null,"/a/g","ws://a/"]'],
      [[new Uint8Array([0, 1, 2]).subarray(1), new ArrayBuffer(1), new Int16Array([-1])], '["AQI=","AA==",[-1]]'],
      [new TypeError("no", { cause: 1 }), '{"name":"TypeError","message":"no","cause":1}'],
      [[cycle, shared, shared], '[["[Circular]"],{"a":1},{"a":1}]'],
      [[Promise.resolve(), new Blob([]), new ReadableStream()], '["[Promise]","[Blob]","[Stream]"]'],
      [JSON.parse('{"__proto__":1,"toJSON":2}'), '{"__proto__":1,"toJSON":2}'],
    ]) {
      expect(JSON.stringify(toJson(value))).to.equal(json);
    }
    expect(() => toJson(new Array(2 ** 32 - 1))).to.throw("too large");
  });
});
