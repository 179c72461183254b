import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { runInNewContext } from "node:vm";
import { expect } from "chai";
import { memoryTransportPair } from "farcall";
import { bundleFarcall } from "../support/bundles.js";
import { startClient } from "../support/connections.js";
import { projectRoot } from "../support/processes.js";
import { deferred, rejection } from "../support/waiting.js";

/** All that a sandbox is given. The rest of the platform is missing there. */
const required = { setTimeout, clearTimeout, setInterval, clearInterval, performance, AbortController };

describe("a runtime with only the language, timers, a clock and AbortController", () => {
  let code: string;
  before(async () => (code = await bundleFarcall({ format: "iife", globalName: "farcall" })));

  /** Serves the root, given as source, from such a sandbox. */
  async function serve(root: string) {
    const [near, far] = memoryTransportPair();
    const served = runInNewContext(`${code}; farcall.connect(far, { root: ${root} })`, { ...required, far });
    const [client] = await Promise.all([startClient(near), served]);
    return client.root;
  }

  it("exchanges values, text of any kind, errors, callbacks, promises and iterators", async () => {
    const api = await serve(`{
      echo: (value) => value,
      fail() { throw new RangeError("why") },
      async use(callback, promise) { return callback(await promise) },
      async *count() { yield 1 },
    }`);
    const value = [new Date(5), new Map([[1, Uint8Array.of(2)]]), "é€😀", "\ud800", `${"a".repeat(9000)}😀`];
    expect(await api.echo(value)).to.deep.equal(value);
    expect(await rejection(api.fail())).to.be.instanceOf(RangeError);
    expect(await api.use((number: number) => number + 1, Promise.resolve(1))).to.equal(2);
    expect(await (await api.count()).next()).to.deep.equal({ done: false, value: 1 });
    expect(await api.echo(new DOMException("why", "AbortError"))).to.include({ name: "AbortError", message: "why" });
  });

  it("fails only the call whose value needs a missing class, and names the class", async () => {
    const api = await serve("{ take() { return 1 } }");
    const cancelled = deferred();
    const values = {
      ReadableStream: new ReadableStream({ cancel: () => cancelled.resolve() }),
      WritableStream: new WritableStream(),
      Blob: new Blob(["a"]),
      File: new File(["a"], "a"),
      URL: new URL("https://example.com"),
      AbortSignal: AbortSignal.abort(),
      Headers: new Headers(),
      Response: new Response(),
    };
    for (const [name, value] of Object.entries(values)) {
      const error = await rejection(api.take(value));
      expect(error.message).to.include(`the receiver's runtime has no ${name}`);
      expect(error).to.include({ code: "RMI_TRANSFER", outcome: "not-run" });
    }
    await cancelled.promise;
    expect(await api.take()).to.equal(1);
  });
});

describe("Node with --frozen-intrinsics", () => {
  it("loads farcall, and serves stubs, values and errors", async () => {
    const code = await bundleFarcall({
      entryPoints: [join(projectRoot, "node-tests/fixtures/realms/frozen.ts")],
      platform: "node",
      packages: "external",
      alias: { farcall: "./src/index.ts", "farcall/server": "./src/server/index.ts" },
      absWorkingDir: projectRoot,
    });
    const flags = ["--frozen-intrinsics", "--no-warnings", "--input-type=module"];
    const output = execFileSync(process.execPath, flags, { cwd: projectRoot, input: code, encoding: "utf8" });
    expect(output).to.equal("5 RMI_CALL_FORBIDDEN RangeError true\n");
  });
});
