// Runs one module as a client in each JavaScript engine, with no runtime flag, behind `ask` and `stop`.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, readdirSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { WebSocketServer } from "ws";
import { launchChromium, launchFirefox } from "../../scripts/browsers.mjs";
import { launchWebKit } from "../../scripts/webkit.mjs";
import { forkChild } from "./child.mjs";
import { pageBuild } from "./page-build.mjs";
import { createAsker } from "./questions.mjs";

const root = join(import.meta.dirname, "../..");
const RUNTIMES = "node-tests/runtimes";

const answering = (module, socketUrl) => `
  import * as functions from ${JSON.stringify(module)};
  import { answer } from ${JSON.stringify(join(import.meta.dirname, "questions.mjs"))};
  const driver = new WebSocket(${JSON.stringify(socketUrl)});
  driver.onmessage = async ({ data }) => driver.send(JSON.stringify(await answer(functions, JSON.parse(data))));`;

function inProcess(program, args, source) {
  const child = spawn(program, [...args, "--eval", `${source} driver.onclose = () => process.exit();`], {
    cwd: root,
    env: { ...process.env, NODE_ENV: "production", DO_NOT_TRACK: "1" },
    stdio: ["ignore", process.stderr, process.stderr],
  });
  const ended = once(child, "close");
  return {
    close() {
      child.kill("SIGKILL");
      return ended;
    },
  };
}

async function visit(browser, open) {
  try {
    await open(browser);
    return browser;
  } catch (error) {
    await browser.close();
    throw error;
  }
}

/** Each starts a process or a whole browser, so that no two clients share a heap, and every page is in front. */
const launchers = {
  Node: ({ source }) => inProcess(process.execPath, ["--input-type=module"], `import WebSocket from "ws"; ${source}`),
  // Not a page of Playwright's own, for the reason in page.mjs.
  Chromium: async ({ url }) =>
    visit(await launchChromium(), async (browser) =>
      (await browser.newBrowserCDPSession()).send("Target.createTarget", { url }),
    ),
  Firefox: async ({ url }) => visit(await launchFirefox(), async (browser) => (await browser.newPage()).goto(url)),
  WebKit: async ({ url }) => visit(await launchWebKit(), (browser) => browser.goto(url)),
  Bun({ source }) {
    execFileSync(process.execPath, [join(root, "scripts/install.mjs"), RUNTIMES, "--with-scripts"], {
      stdio: ["ignore", process.stderr, process.stderr],
    });
    return inProcess(join(root, RUNTIMES, "node_modules/bun/bin/bun.exe"), ["--no-install"], source);
  },
};

/** All of them, or those that the environment's ENGINES lists, with commas. */
export const engines = process.env.ENGINES?.split(",") ?? Object.keys(launchers);

async function launch(engine, moduleUrl) {
  if (!Object.hasOwn(launchers, engine)) throw new Error(`Unknown engine "${engine}"`);
  const httpServer = createServer(async (request, response) => {
    if (request.url !== "/page.js") {
      response.setHeader("Content-Type", "text/html; charset=utf-8");
      return response.end('<!doctype html><script type="module" src="/page.js"></script>');
    }
    const stdin = { contents: source, resolveDir: root };
    const { outputFiles } = await build({
      stdin,
      bundle: true,
      format: "esm",
      target: "es2022",
      plugins: [pageBuild],
      write: false,
    });
    response.setHeader("Content-Type", "text/javascript; charset=utf-8");
    response.end(outputFiles[0].text);
  }).unref();
  const sockets = new WebSocketServer({ server: httpServer });
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  const address = `127.0.0.1:${httpServer.address().port}`;
  const source = answering(fileURLToPath(moduleUrl), `ws://${address}`);

  const connected = once(sockets, "connection", { signal: AbortSignal.timeout(180_000) });
  connected.catch(() => {});
  const client = await launchers[engine]({ url: `http://${address}/`, source });
  async function stop() {
    await client.close();
    httpServer.close();
  }
  const [socket] = await connected.catch((error) => stop().then(() => Promise.reject(error)));
  const asker = createAsker((question) => socket.send(JSON.stringify(question)));
  socket.on("message", (data) => asker.receive(JSON.parse(data)));
  socket.on("error", (error) => asker.fail(error));
  socket.on("close", () => asker.fail(new Error(`${engine} has gone`)));
  return { ask: (name, ...args) => asker.ask(name, ...args), stop };
}

// Each engine is started by a process of its own, whose descendants are then that engine's processes and no others.
let launched;
export const start = async (engine, moduleUrl) => void (launched = await launch(engine, moduleUrl));
export const relay = (name, ...args) => launched.ask(name, ...args);
export const end = () => launched?.stop();

const TICKS_PER_SECOND = 100;

/** Of all descendants: their CPU time with all their threads, and the highest peak of resident memory. Linux only. */
export function usage() {
  const processes = readdirSync("/proc").flatMap((pid) => {
    if (!/^\d+$/.test(pid)) return [];
    try {
      const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ").map(Number);
      const peak = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1] ?? 0) * 1024;
      // Its own time in user and kernel mode, and that of its children that have ended.
      return { pid: Number(pid), parent: fields[1], ticks: fields[11] + fields[12] + fields[13] + fields[14], peak };
    } catch {
      return [];
    }
  });
  const below = (ancestor) =>
    processes.filter(({ parent }) => parent === ancestor).flatMap((child) => [child, ...below(child.pid)]);
  const descendants = below(process.pid);
  return {
    cpuSeconds: descendants.reduce((sum, { ticks }) => sum + ticks, 0) / TICKS_PER_SECOND,
    peakBytes: Math.max(...descendants.map(({ peak }) => peak)),
  };
}

/** Loads the module in that engine. Its exported functions can then be called as those of `forkChild` can. */
export async function startEngine(engine, moduleUrl) {
  const starter = forkChild(import.meta.url);
  const stop = () => starter.ask("end").finally(() => starter.stop());
  await starter.ask("start", engine, moduleUrl).catch((error) => stop().then(() => Promise.reject(error)));
  return { ask: (...question) => starter.ask("relay", ...question), usage: () => starter.ask("usage"), stop };
}
