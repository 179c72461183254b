// Every TypeScript block in the README and in docs/ is a module. All are type-checked. A block whose first line is
// `// name.ts` can be imported by the page's others; `server.ts` runs beside them. A block that none imports is run,
// unless it is fenced as `ts no-run`, and must print what its `// prints:` comments say.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { connect, createServer, type AddressInfo } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect } from "chai";
import { afterTest } from "./clean-up.js";
import { startNats } from "./nats.js";
import { until } from "./waiting.js";

export interface Example {
  name: string;
  runs: boolean;
  code: string;
}

/** The Markdown pages of a checkout, as paths from its root. */
export function pagesIn(root: string) {
  const docs = readdirSync(join(root, "docs"), { recursive: true, encoding: "utf8" }).filter((name) =>
    name.endsWith(".md"),
  );
  return ["README.md", ...docs.map((name) => `docs/${name}`)];
}

export function examplesOf(root: string, page: string): Example[] {
  const text = readFileSync(join(root, page), "utf8");
  return [...text.matchAll(/^```ts( no-run)?\n(.*?)^```$/gms)].map(([, noRun, code], index) => ({
    name: /^\/\/ ([\w-]+)\.ts\b/.exec(code)?.[1] ?? `example-${index + 1}`,
    runs: !noRun,
    code: `${code}export {};\n`,
  }));
}

export function writeExamples(folder: string, examples: Example[]) {
  for (const { name, code } of examples) writeFileSync(join(folder, `${name}.ts`), code, { flag: "wx" });
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

function isListening(port: number) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect")
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** A page's examples with a free port for the default one, and with a broker of their own if they use one. */
export async function onFreePorts(examples: Example[]) {
  const port = await freePort();
  const nats = examples.some(({ code }) => code.includes("4222")) && (await startNats({ jetstream: true }));
  return examples.map((example) => ({
    ...example,
    code: example.code.replaceAll(/\b(8456|4222)\b/g, (fixed) => String(fixed === "4222" && nats ? nats.port : port)),
    port: example.code.includes("8456") ? port : undefined,
  }));
}

function runNode(folder: string, args: string[]) {
  return promisify(execFile)(process.execPath, args, { cwd: folder, timeout: 45_000 }).catch((error) => {
    throw new Error(`${args.join(" ")} ${error.killed ? "did not end" : "failed"}:\n${error.stdout}${error.stderr}`);
  });
}

async function startServer(folder: string, args: string[], port: number | undefined) {
  const server = spawn(process.execPath, args, { cwd: folder, stdio: ["ignore", "ignore", "inherit"] });
  afterTest(() => server.kill("SIGKILL"));
  await until(() => server.exitCode !== null || port === undefined || isListening(port));
  expect(server.exitCode, "the exit code of server.ts").to.equal(null);
}

/** Whether an example is run as a program, unlike the server and those that others import. */
export function isProgram({ name, runs }: Example, page: Example[]) {
  return runs && name !== "server" && !page.some(({ code }) => code.includes(`"./${name}.js"`));
}

/** Runs a page's examples, which are in the folder. `argumentsFor` gives Node's arguments for the one of that name. */
export async function runExamples(
  folder: string,
  examples: (Example & { port?: number })[],
  argumentsFor: (name: string) => string[],
) {
  const server = examples.find(({ name, runs }) => name === "server" && runs);
  if (server) await startServer(folder, argumentsFor("server"), server.port);
  for (const { name, code } of examples.filter((example) => isProgram(example, examples))) {
    let { stdout } = await runNode(folder, argumentsFor(name));
    for (const [, expected] of code.matchAll(/\/\/ prints: (.*)$/gm)) {
      expect(stdout, `the output of ${name}`).to.include(expected);
      stdout = stdout.slice(stdout.indexOf(expected) + expected.length);
    }
  }
}
