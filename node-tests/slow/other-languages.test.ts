// Plain JSON as outsiders use it: curl, Python, and a validator and a client generator that know nothing of farcall.
import { mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "chai";
import { build } from "esbuild";
import { findOrInstall } from "../../scripts/system-package.mjs";
import { trackerOptions } from "../fixtures/openapi/tracker.js";
import { buildBoard, startBoard } from "../support/board-demo.js";
import { afterTest } from "../support/clean-up.js";
import { startServer } from "../support/connections.js";
import { freePort } from "../support/examples.js";
import { INSTALL_TIMEOUT, node, run } from "../support/package.js";
import { projectRoot, startProcess } from "../support/processes.js";
import { until } from "../support/waiting.js";

const tools = join(projectRoot, "node-tests/fixtures/openapi");
const page = readFileSync(join(projectRoot, "docs/how-to/call-from-curl-or-python.md"), "utf8");
const blockOf = (language: string) => new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, "ms").exec(page)![1];
const python = () => findOrInstall({ commands: ["python3"], setting: "PYTHON_PATH", aptPackage: "python3" });
const curl = () => findOrInstall({ commands: ["curl"], setting: "CURL_PATH", aptPackage: "curl" });

/** A folder in which the tools can be imported. */
function workFolder() {
  const folder = mkdtempSync(join(tmpdir(), "farcall-openapi-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  symlinkSync(join(tools, "node_modules"), join(folder, "node_modules"), "junction");
  return folder;
}

/** Saves a server's document as openapi.json, and has the validator check it. */
async function saveValidDocument(folder: string, url: string, token: string) {
  const response = await fetch(`${url}/openapi.json`, { headers: { authorization: `Bearer ${token}` } });
  writeFileSync(join(folder, "openapi.json"), await response.text());
  const check = `import { validate } from "@readme/openapi-parser";
    console.log(JSON.stringify(await validate("openapi.json", { resolve: { external: false } })));`;
  const verdict = await node(folder, "--input-type=module", "-e", check);
  expect(JSON.parse(verdict), verdict).to.deep.include({ valid: true, warnings: [] });
}

async function boardAddress() {
  const folder = await buildBoard();
  afterTest(() => rmSync(folder, { recursive: true }));
  return `${(await startBoard(folder)).url}rpc`;
}

describe("plain JSON for outsiders", function () {
  this.timeout(INSTALL_TIMEOUT);
  before(() => node(projectRoot, "scripts/install.mjs", tools));

  it("has a valid document with recursive, shared and inexpressible schemas", async () => {
    const { url } = await startServer({ ...trackerOptions, httpJson: true });
    await saveValidDocument(workFolder(), url.replace("ws", "http"), "admin");
  });

  it("lets a generated client call the board, and rejects its wrong calls when it is compiled", async () => {
    const folder = workFolder();
    const url = await boardAddress();
    await saveValidDocument(folder, url, "Ada:demo");
    await node(folder, "node_modules/openapi-typescript/bin/cli.js", "openapi.json", "-o", "api.d.ts");
    writeFileSync(
      join(folder, "client.mts"),
      `import createClient from "openapi-fetch";
      import type { paths } from "./api.js";
      const client = createClient<paths>({ baseUrl: "${url}", headers: { authorization: "Bearer Ada:demo" } });
      const added = await client.POST("/cards.add", { body: ["Office", crypto.randomUUID(), "Buy tea", "Done"] });
      const isAdded: boolean | undefined = added.data;
      const { data } = await client.POST("/cards.list", { body: ["Office"] });
      // @ts-expect-error -- There is no such board.
      const { error } = await client.POST("/cards.list", { body: ["Nowhere"] });
      console.log(isAdded, JSON.stringify(data).includes("Buy tea"), error?.status, error?.issues?.[0].path);`,
    );
    const flags = ["--strict", "--module", "nodenext", "--target", "es2022", "--skipLibCheck"];
    await node(folder, "node_modules/typescript/bin/tsc", ...flags, "client.mts");
    expect(await node(folder, "client.mjs")).to.equal("true true 422 [ 0 ]\n");
  });

  it("lets Python's standard library call the board", async () => {
    const folder = workFolder();
    const helpers = blockOf("python")
      .split("\nprint(")[0]
      .replace("http://127.0.0.1:8456/rpc", await boardAddress());
    const script = `${helpers}
import uuid
os.environ["SERVICE_TOKEN"] = "Ada:demo"
print(call("cards.add", "Office", str(uuid.uuid4()), "Caf\\u00e9", "Done"))
print([card["author"] for card in call("cards.watch", "Office") if card["title"] == "Caf\\u00e9"])`;
    expect(await run(folder, python(), "-c", script)).to.equal("True\n['Ada']\n");
  });

  it("prints what the how-to page says, with curl and with Python", async () => {
    const folder = workFolder();
    const port = await freePort();
    const withPort = (language: string) => blockOf(language).replaceAll("8456", `${port}`);
    const outfile = join(folder, "server.mjs");
    await build({
      stdin: { contents: withPort("ts"), loader: "ts", resolveDir: projectRoot },
      tsconfig: join(projectRoot, "tsconfig.json"),
      banner: { js: `const require = process.getBuiltinModule("module").createRequire(import.meta.url);` },
      platform: "node",
      format: "esm",
      bundle: true,
      outfile,
    });
    startProcess(pathToFileURL(outfile), [], { env: { SERVICE_TOKEN: "secret" } });
    await until(() => fetch(`http://127.0.0.1:${port}/`).then(Boolean, () => false));
    const scripts = [
      ["sh", withPort("sh").replace("curl", curl())],
      [python(), withPort("python")],
    ];
    for (const [program, script] of scripts) {
      const expected = Array.from(script.matchAll(/# prints: (.*)/g), ([, line]) => `${line}\n`).join("");
      expect(await run(folder, "env", "SERVICE_TOKEN=secret", program, "-c", script)).to.equal(expected);
    }
  });
});
