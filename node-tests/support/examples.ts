// The rules for the examples in the README and in docs/:
// - Every `ts` block is a module, and is type-checked. So is every `tsx no-run` block.
// - A block whose first line is `// name.ts` can be imported by the other blocks of its page.
// - `server.ts` runs in the background, while the page's other blocks run.
// - A block that no other imports is run, unless its fence says `no-run`. It must print, in order, what its
//   `// prints:` comments say.
// - Port 8456 is replaced by a free port, and 4222 by the port of a NATS server that is started for the page.
// - `process.env.DATABASE_URL` and `process.env.REDIS_URL` are replaced by the address of a PostgreSQL or Redis server.
//   `npm test` only type-checks such a page, and `npm run test:databases` runs it.
// - The environment variable SERVICE_TOKEN is set, so that no example needs a secret in its code.
import { execFile, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { connect, createServer, type AddressInfo } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect } from "chai";
import { transform } from "esbuild";
import { startPostgres, startRedis } from "./databases.js";
import { startNats } from "./nats.js";
import { until } from "./waiting.js";

export interface Example {
  name: string;
  language: "ts" | "tsx";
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
  return [...text.matchAll(/^```(ts|tsx? no-run)\n(.*?)^```$/gms)].map(([, fence, code], index) => ({
    name: /^\/\/ ([\w-]+)\.tsx?\b/.exec(code)?.[1] ?? `example-${index + 1}`,
    language: fence.startsWith("tsx") ? "tsx" : "ts",
    runs: !fence.endsWith("no-run"),
    code: `${code}export {};\n`,
  }));
}

export function writeExamples(folder: string, examples: Example[]) {
  for (const { name, language, code } of examples)
    writeFileSync(join(folder, `${name}.${language}`), code, { flag: "wx" });
}

/** Writes each example as JavaScript that Node can run without a loader. */
export async function writeScripts(folder: string, examples: Example[]) {
  for (const { name, language, code } of examples) {
    const script = await transform(code, { loader: language, jsx: "automatic", format: "esm", target: "es2022" });
    writeFileSync(join(folder, `${name}.js`), script.code);
  }
}

export async function freePort() {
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

export function usesDatabase(examples: Example[]) {
  return examples.some(({ code }) => /process\.env\.(DATABASE|REDIS)_URL/.test(code));
}

/** For each placeholder, a function that starts what it stands for, and returns the code that replaces it. */
const placeholders: Record<string, () => Promise<string | number>> = {
  "8456": freePort,
  "4222": async () => (await startNats({ jetstream: true })).port,
  "process.env.DATABASE_URL": async () => JSON.stringify((await startPostgres()).url),
  "process.env.REDIS_URL": async () => `"redis://127.0.0.1:${(await startRedis()).port}"`,
};

/** A page's examples with a free port in place of the default one, and with their own broker and database. */
export async function onFreePorts(examples: Example[]) {
  const replacements = new Map<string, string | number>();
  for (const [text, start] of Object.entries(placeholders)) {
    if (examples.some(({ code }) => code.includes(text))) replacements.set(text, await start());
  }
  const pattern = new RegExp(`\\b(${Object.keys(placeholders).join("|")})\\b`, "g");
  return examples.map((example) => ({
    ...example,
    code: example.code.replaceAll(pattern, (text) => String(replacements.get(text))),
    port: example.code.includes("8456") ? Number(replacements.get("8456")) : undefined,
  }));
}

const env = { ...process.env, SERVICE_TOKEN: randomUUID() };

function runNode(folder: string, args: string[]) {
  return promisify(execFile)(process.execPath, args, { cwd: folder, env, timeout: 45_000 }).catch((error) => {
    throw new Error(`${args.join(" ")} ${error.killed ? "did not end" : "failed"}:\n${error.stdout}${error.stderr}`);
  });
}

/** Whether an example is run as a program, unlike the server and those that others import. */
export function isProgram({ name, runs }: Example, page: Example[]) {
  return runs && name !== "server" && !page.some(({ code }) => code.includes(`"./${name}.js"`));
}

async function runPrograms(folder: string, examples: Example[], argumentsFor: (name: string) => string[]) {
  for (const { name, code } of examples.filter((example) => isProgram(example, examples))) {
    let { stdout } = await runNode(folder, argumentsFor(name));
    for (const [, expected] of code.matchAll(/\/\/ prints: (.*)$/gm)) {
      expect(stdout, `the output of ${name}`).to.include(expected);
      stdout = stdout.slice(stdout.indexOf(expected) + expected.length);
    }
  }
}

/** Runs a page's examples, which are in the folder. `argumentsFor` returns Node's arguments for the one of that name. */
export async function runExamples(
  folder: string,
  examples: (Example & { port?: number })[],
  argumentsFor = (name: string) => [`${name}.js`],
) {
  const background = examples.find(({ name, runs }) => name === "server" && runs);
  if (!background) return runPrograms(folder, examples, argumentsFor);

  const { port } = background;
  const server = spawn(process.execPath, argumentsFor("server"), {
    cwd: folder,
    env,
    stdio: ["ignore", "ignore", "inherit"],
  });
  try {
    await until(() => server.exitCode !== null || port === undefined || isListening(port));
    expect(server.exitCode, "the exit code of server.ts").to.equal(null);
    await runPrograms(folder, examples, argumentsFor);
  } finally {
    server.kill("SIGKILL");
  }
}
