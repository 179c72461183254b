// Metro bundles the packed package with React Native's presets and polyfills. The bundle runs in a bare context of V8, not
// in Hermes, and ws stands in for the native half of React Native's WebSocket.
import { once } from "node:events";
import { cpSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { createContext, runInContext } from "node:vm";
import { expect } from "chai";
import WebSocket from "ws";
import { startServer } from "../support/connections.js";
import { INSTALL_TIMEOUT, node, run, tarball } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const fixture = join(projectRoot, "node-tests/fixtures/react-native");
const tool = (path: string) => join(fixture, "node_modules", path);

/** Runs a bundle with the globals that the native side of React Native provides. */
function launch(bundle: string) {
  const sockets = new Map<number, WebSocket>();
  const emit = (name: string, event: object) => context.__rctDeviceEventEmitter.emit(`websocket${name}`, event);
  const WebSocketModule = {
    connect(url: string, _protocols, _options, id: number) {
      const socket = new WebSocket(url);
      sockets.set(id, socket);
      socket.on("open", () => emit("Open", { id, protocol: "" }));
      socket.on("message", (data: Buffer) => emit("Message", { id, type: "binary", data: data.toString("base64") }));
      socket.on("close", (code) => emit("Closed", { id, code, reason: "" }));
      socket.on("error", ({ message }) => emit("Failed", { id, message }));
    },
    sendBinary: (data: string, id: number) => sockets.get(id)!.send(Buffer.from(data, "base64")),
    close: (code: number, reason: string, id: number) => sockets.get(id)!.close(code, reason),
    addListener() {},
    removeListeners() {},
  };
  const modules = { WebSocketModule, PlatformConstants: { getConstants: () => ({}) } };
  const context = createContext({
    __turboModuleProxy: (name: string) => modules[name],
    nativeModuleProxy: {},
    performance: { now: () => performance.now() },
    console,
    setTimeout,
    clearTimeout,
    setInterval,
    clearInterval,
    setImmediate,
    clearImmediate,
    queueMicrotask,
  });
  // Releases of Hermes have lacked these.
  runInContext(
    "delete String.prototype.isWellFormed, delete String.prototype.toWellFormed, delete FinalizationRegistry",
    context,
  );
  runInContext(readFileSync(bundle, "utf8"), context, { filename: bundle });
  return context.app;
}

const root = {
  echo: (value: unknown) => value,
  use: (object) => object.name(),
  never: () => new Promise(() => {}),
  async *count() {
    yield* [1, 2, 3];
  },
  signals() {
    const controller = new AbortController();
    setImmediate(() => controller.abort("later"));
    return [AbortSignal.abort("at once"), controller.signal];
  },
  reasonOf: async (signal: AbortSignal) => (signal.aborted || (await once(signal, "abort")), signal.reason),
};

describe("React Native", () => {
  let app: any;
  let bundle: string;

  before(async function () {
    this.timeout(INSTALL_TIMEOUT);
    await node(projectRoot, "scripts/install.mjs", fixture);
    const folder = join(dirname(await tarball()), "react-native/app");
    mkdirSync(folder, { recursive: true });
    symlinkSync(tool(""), join(folder, "../node_modules"), "junction");
    cpSync(join(fixture, "app"), folder, { recursive: true });
    await run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", await tarball());
    bundle = join(folder, "bundle.js");
    await node(
      folder,
      tool("metro/src/cli.js"),
      "build",
      "index.js",
      "--platform=android",
      "--dev=false",
      "--minify=false",
      `--out=${bundle}`,
    );
    app = launch(bundle);
  });

  const inApp = async (name: string, address = (url: string) => url) =>
    structuredClone(await app[name](address((await startServer({ root })).url)));

  it("has the polyfills that lack throwIfAborted and the setters of a URL", () => {
    expect([...app.polyfills()]).to.deep.equal(["undefined", undefined]);
  });

  it("gets a bundle that the Hermes compiler accepts", async () => {
    const platform = { linux: "linux64", darwin: "osx", win32: "win64" }[process.platform as string];
    await run(
      fixture,
      tool(`hermes-compiler/hermesc/${platform}-bin/hermesc`),
      "-w",
      "-emit-binary",
      "-out",
      `${bundle}.hbc`,
      bundle,
    );
    expect(statSync(`${bundle}.hbc`).size).to.be.above(100_000);
  });

  it("sends and receives values, at a ws: or an http: address", async () => {
    const expected = {
      text: "é€😀".repeat(20),
      lone: ["a\udc00", "\ud800"],
      at: new Date(5),
      map: new Map([[1, 2n]]),
      copy: Uint8Array.of(1),
    };
    expect(await inApp("values")).to.deep.equal(expected);
    expect(await inApp("values", (url) => `${url.replace("ws", "http")}#fragment`)).to.deep.equal(expected);
  });

  const results = {
    large: ["sends large messages", [400_000, 400_000, 400_000, 400_000]],
    callback: ["serves its own objects", "app"],
    errors: ["receives errors as their classes", [true, true, "RMI_LIMIT"]],
    stream: ["reads a kept stream", [1, 2, 3]],
    abort: ["rejects what was aborted with an AbortError", ["AbortError", "AbortError", "AbortError"]],
    signals: ["sends and receives signals with their reasons", ["at once", "later", "AbortError"]],
  } as const;
  for (const [name, [title, expected]] of Object.entries(results)) {
    it(title, async () => void expect(await inApp(name)).to.deep.equal(expected));
  }

  it("is told which polyfill random ids need", async () => {
    expect(await inApp("withoutCrypto")).to.include("crypto.getRandomValues");
  });
});
