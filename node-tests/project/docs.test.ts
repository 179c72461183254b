// Every TypeScript block in the README and in docs/ is a module. All are type-checked. A block whose first line is
// `// name.ts` can be imported by the page's others; `server.ts` runs beside them. A block that none imports is run,
// unless it is fenced as `ts no-run`, and must print what its `// prints:` comments say.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, readdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { connect, createServer, type AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { expect } from "chai";
import * as farcall from "farcall";
import * as farcallNats from "farcall/nats";
import * as farcallServer from "farcall/server";
import * as farcallTasks from "farcall/tasks";
import { afterTest } from "../support/clean-up.js";
import { startNats } from "../support/nats.js";
import { projectRoot } from "../support/processes.js";
import { until } from "../support/waiting.js";

const pages = ["README.md", ...readdirSync(join(projectRoot, "docs")).map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith(".md") && existsSync(join(projectRoot, page)),
);
const textOf = (page: string) => readFileSync(join(projectRoot, page), "utf8");

function examplesOf(page: string) {
  return [...textOf(page).matchAll(/^```ts( no-run)?\n(.*?)^```$/gms)].map(([, noRun, code], index) => ({
    name: /^\/\/ ([\w-]+)\.ts\b/.exec(code)?.[1] ?? `example-${index + 1}`,
    runs: !noRun,
    code,
  }));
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

function createProject() {
  const folder = mkdtempSync(join(tmpdir(), "farcall-docs-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module" }));
  const tsconfig = { extends: join(projectRoot, "tsconfig.json"), compilerOptions: { noUnusedLocals: false } };
  writeFileSync(
    join(folder, "tsconfig.json"),
    JSON.stringify({ ...tsconfig, include: [".", join(projectRoot, "src")] }),
  );
  writeFileSync(join(folder, "check.json"), JSON.stringify({ ...tsconfig, include: ["."] }));
  return folder;
}

function run(folder: string, command: string, ...args: string[]) {
  return promisify(execFile)(command, args, { cwd: folder, timeout: 45_000 }).catch((error) => {
    throw new Error(`${args.join(" ")} ${error.killed ? "did not end" : "failed"}:\n${error.stdout}${error.stderr}`);
  });
}

async function startServer(folder: string, port: number | undefined) {
  const server = spawn(process.execPath, ["--import=tsx", "server.ts"], {
    cwd: folder,
    stdio: ["ignore", "ignore", "inherit"],
  });
  afterTest(() => server.kill("SIGKILL"));
  await until(() => server.exitCode !== null || port === undefined || isListening(port));
  expect(server.exitCode, "the exit code of server.ts").to.equal(null);
}

describe("the examples in", function () {
  this.timeout(180_000);
  for (const page of pages.filter((name) => examplesOf(name).length > 0)) {
    it(page, async () => {
      const folder = createProject();
      const examples = examplesOf(page);
      const port = await freePort();
      const nats = examples.some(({ code }) => code.includes("4222")) && (await startNats({ jetstream: true }));
      for (const { name, code } of examples) {
        const path = join(folder, `${name}.ts`);
        const local = code.replaceAll(/\b(8456|4222)\b/g, (fixed) =>
          String(fixed === "4222" && nats ? nats.port : port),
        );
        writeFileSync(path, `${local}export {};\n`, { flag: "wx" });
      }
      await run(folder, process.execPath, join(projectRoot, "node_modules/typescript/bin/tsc"), "-p", "check.json");

      const server = examples.find(({ name, runs }) => name === "server" && runs);
      if (server) await startServer(folder, server.code.includes("8456") ? port : undefined);
      for (const { name, runs, code } of examples) {
        if (!runs || name === "server" || examples.some((other) => other.code.includes(`"./${name}.js"`))) continue;
        let { stdout } = await run(folder, process.execPath, "--import=tsx", `${name}.ts`);
        for (const [, expected] of code.matchAll(/\/\/ prints: (.*)$/gm)) {
          expect(stdout, `the output of ${name}`).to.include(expected);
          stdout = stdout.slice(stdout.indexOf(expected) + expected.length);
        }
      }
    });
  }
});

describe("the API reference", () => {
  it("names every export", () => {
    const names = [farcall, farcallServer, farcallNats, farcallTasks].flatMap((entry) => Object.keys(entry));
    expect(names.filter((name) => !new RegExp(`\\b${name}\\b`).test(textOf("docs/api.md")))).to.deep.equal([]);
  });
});

describe("links between pages", () => {
  const anchorsOf = (page: string) =>
    [...textOf(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );

  it("all lead somewhere", () => {
    const broken = pages.flatMap((page) =>
      [...textOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)/g)]
        .filter(([, path, anchor]) => {
          const target = path ? join(dirname(page), path) : page;
          return !existsSync(join(projectRoot, target)) || (anchor && !anchorsOf(target).includes(anchor));
        })
        .map(([link]) => `${page}: ${link}`),
    );
    expect(broken).to.deep.equal([]);
  });
});
