// Drives WebKitGTK through WebDriver, on a display of its own, for the tests and the benchmarks. Linux only.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout } from "node:timers/promises";
import { findOrInstall } from "./system-package.mjs";

const START_TIMEOUT = 60_000;
const CLOSE_TIMEOUT = 5000;

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** WebDriver passes a callback as the last argument, and has no way to reject. */
function asScript(fn) {
  return `const done = arguments[arguments.length - 1];
    const __name = (fn) => fn; // tsx wraps named functions in this.
    (async () => (${fn})(...Array.from(arguments).slice(0, -1)))().then(
      (value) => done({ value }),
      (error) => done({ thrown: String(error) + "\\n" + (error?.stack ?? "") }),
    );`;
}

/**
 * Starts WebKit with one window, installing it first if need be.
 *
 *     const webkit = await launchWebKit();
 *     try {
 *       await webkit.goto(url);
 *       await webkit.evaluate(async (a, b) => a + b, 1, 2);
 *     } finally {
 *       await webkit.close();
 *     }
 *
 * `evaluate` runs the function's source in the page, and awaits it. Arguments and results travel as JSON.
 *
 * @param {{ timeout?: number }} [options] The milliseconds that one `evaluate` may take.
 */
export async function launchWebKit({ timeout = 120_000 } = {}) {
  const xvfb = findOrInstall({ commands: ["Xvfb"], setting: "XVFB_PATH", aptPackage: "xvfb" });
  const driver = findOrInstall({
    commands: ["WebKitWebDriver"],
    setting: "WEBKIT_DRIVER_PATH",
    aptPackage: "webkit2gtk-driver",
  });

  const children = [];
  const endings = [];
  // The browser is the driver's child, and ends at the latest with its display.
  const kill = () => children.forEach((child) => child.kill());
  async function stop() {
    process.off("exit", kill);
    kill();
    await Promise.allSettled(endings);
  }
  function start(program, args, options) {
    const child = spawn(program, args, options);
    children.push(child);
    endings.push(once(child, "exit").then(([code, signal]) => `${program} ended with ${signal ?? code}`, String));
    return child;
  }
  const whileRunning = (promise) =>
    Promise.race([promise, Promise.race(endings).then((why) => Promise.reject(new Error(why)))]);

  const port = await freePort();
  async function command(method, path, body, signal) {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method, body: JSON.stringify(body), signal });
    const { value } = await response.json();
    if (!response.ok) throw new Error(`WebKit: ${value.error}: ${value.message}`);
    return value;
  }

  let session;
  process.on("exit", kill);
  try {
    const signal = AbortSignal.timeout(START_TIMEOUT);
    const screen = start(xvfb, ["-displayfd", "3", "-nolisten", "tcp"], {
      stdio: ["ignore", "ignore", "ignore", "pipe"],
    });
    const [display] = await whileRunning(once(screen.stdio[3], "data", { signal }));
    const env = { ...process.env, DISPLAY: `:${String(display).trim()}`, GDK_BACKEND: "x11" };
    start(driver, ["--host=127.0.0.1", `--port=${port}`], { env, stdio: "ignore" });
    while (!(await command("GET", "/status", undefined, signal).catch(() => false))) {
      await whileRunning(setTimeout(50, undefined, { signal }));
    }
    const capabilities = { alwaysMatch: { timeouts: { script: timeout } } };
    session = `/session/${(await command("POST", "/session", { capabilities }, signal)).sessionId}`;
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    /** Resolves when the page has loaded. */
    async goto(url) {
      await command("POST", `${session}/url`, { url });
    },
    async evaluate(fn, ...args) {
      const { value, thrown } = await command("POST", `${session}/execute/async`, { script: asScript(fn), args });
      if (thrown) throw new Error(`In WebKit: ${thrown}`);
      return value;
    },
    async close() {
      await command("DELETE", session, undefined, AbortSignal.timeout(CLOSE_TIMEOUT)).catch(() => {});
      await stop();
    },
  };
}
