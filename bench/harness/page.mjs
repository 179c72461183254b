// Runs a contender's client in Chromium, behind the same `ask` and `stop` as a child process.
//
// The pages are not Playwright's own. It watches the network of those, so Chromium reports every WebSocket frame to
// it, which slows most the libraries that send the most frames.
import { on, once } from "node:events";
import { createServer } from "node:http";
import { build } from "esbuild";
import { WebSocketServer } from "ws";
import { launchChromium } from "../../scripts/browsers.mjs";
import { pageBuild } from "./page-build.mjs";
import { createAsker } from "./questions.mjs";

// Contenders load what only Node can run with `import()`, which a page never reaches.
const leaveOutNodeParts = {
  name: "leave-out-node-parts",
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ kind, importer }) =>
      kind === "dynamic-import" && /bench[/\\]contenders/.test(importer) ? { external: true } : undefined,
    );
  },
};

async function bundle(contender) {
  const contents = `
    import * as contender from "../contenders/${contender}.mjs";
    import * as client from "./client.mjs";
    import { answer } from "./questions.mjs";
    globalThis.bundledContender = contender;
    const driver = new WebSocket("ws://" + location.host);
    driver.onmessage = async ({ data }) => driver.send(JSON.stringify(await answer(client, JSON.parse(data))));`;
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: import.meta.dirname },
    bundle: true,
    format: "esm",
    target: "es2022",
    define: { "process.env.NODE_ENV": '"production"' },
    plugins: [leaveOutNodeParts, pageBuild],
    write: false,
    logLevel: "silent",
  });
  return outputFiles[0].text;
}

/** The probes of probes.mjs for a page. Its CPU time is that of the whole browser, whose other pages are idle. */
function pageProbes(devtools, targetId) {
  let sessionId;
  let lastId = 0;
  async function post(method, params) {
    const id = ++lastId;
    const messages = on(devtools, "Target.receivedMessageFromTarget");
    await devtools.send("Target.sendMessageToTarget", { sessionId, message: JSON.stringify({ id, method, params }) });
    for await (const [event] of messages) {
      const message = JSON.parse(event.message);
      if (event.sessionId === sessionId && message.id === id) return message.result;
    }
  }
  return {
    async cpuTime() {
      const { processInfo } = await devtools.send("SystemInfo.getProcessInfo");
      return processInfo.reduce((sum, { cpuTime }) => sum + cpuTime * 1e6, 0);
    },
    async startProfile() {
      ({ sessionId } = await devtools.send("Target.attachToTarget", { targetId }));
      await post("Profiler.enable");
      await post("Profiler.start");
    },
    stopProfile: async () => (await post("Profiler.stop")).profile,
  };
}

async function openPage(devtools, contender) {
  const script = await bundle(contender);
  const httpServer = createServer((request, response) => {
    const isScript = request.url === "/page.js";
    response.setHeader("Content-Type", `${isScript ? "text/javascript" : "text/html"}; charset=utf-8`);
    response.end(isScript ? script : '<!doctype html><script type="module" src="/page.js"></script>');
  }).unref();
  const sockets = new WebSocketServer({ server: httpServer });
  await once(httpServer.listen(0, "127.0.0.1"), "listening");

  // A context of its own gives the page a renderer process of its own.
  const { browserContextId } = await devtools.send("Target.createBrowserContext");
  const url = `http://127.0.0.1:${httpServer.address().port}/`;
  const [[socket], { targetId }] = await Promise.all([
    once(sockets, "connection", { signal: AbortSignal.timeout(60_000) }),
    devtools.send("Target.createTarget", { url, browserContextId }),
  ]);
  const asker = createAsker((question) => socket.send(JSON.stringify(question)));
  socket.on("message", (data) => asker.receive(JSON.parse(data)));
  socket.on("error", (error) => asker.fail(error));
  socket.on("close", () => asker.fail(new Error("The page closed")));
  const probes = pageProbes(devtools, targetId);
  return {
    ask: (name, ...args) => (name in probes ? probes[name]() : asker.ask(name, ...args)),
    async stop() {
      await devtools.send("Target.disposeBrowserContext", { browserContextId });
      httpServer.close();
    },
  };
}

export async function startChromium() {
  const browser = await launchChromium();
  const devtools = await browser.newBrowserCDPSession();
  return { openPage: (contender) => openPage(devtools, contender), close: () => browser.close() };
}
