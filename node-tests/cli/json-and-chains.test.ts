import { expect } from "chai";
import { readChain } from "../../src/cli/chain.js";
import { trackerOptions } from "../fixtures/openapi/tracker.js";
import { startServer } from "../support/connections.js";
import { startProcess } from "../support/processes.js";

const start = (args: string[], env = {}) =>
  startProcess(new URL("../../src/cli/main.ts", import.meta.url), args, { env });

async function farcall(...args: string[]) {
  const { child, exited, stderr } = start(args, { FARCALL_AUTH: "ada" });
  const chunks: Buffer[] = [];
  child.stdout.on("data", (chunk) => chunks.push(chunk));
  return [await exited, Buffer.concat(chunks).toString() + stderr()] as const;
}

const serve = async (options = {}) =>
  (await startServer({ ...trackerOptions, path: "/rpc", httpBatch: true, httpJson: true, ...options })).url;

describe("a chain for farcall call", () => {
  it("is read as names and JSON arguments", () => {
    expect(readChain('issues.get(9, ")\\"(").comment( {"a": [1]} )().by.name', [])).to.deep.equal([
      { name: "issues.get", args: [9, ')"('] },
      { name: "comment", args: [{ a: [1] }] },
      { name: "", args: [] },
      { name: "by.name", args: undefined },
    ]);
    expect(readChain("issue(9).comment", ["hi"]).at(-1)).to.deep.equal({ name: "comment", args: ["hi"] });
  });

  it("is refused with the right form if it is typed wrongly", () => {
    for (const chain of [
      "issue(9",
      "issue(9))",
      "(9)",
      "issue(9)comment()",
      "issue(9).",
      "issue(9).comment(hi)",
      'a("b)',
    ])
      expect(() => readChain(chain, []), chain).to.throw('issue(9).comment("hi")');
    expect(() => readChain("issue(9)", [1])).to.throw("not both");
  });

  it("goes on to returned objects and fields, into namespaces, and to a live value's present value", async () => {
    const url = await serve();
    const runs = await Promise.all([
      farcall("call", url, 'issue(9).comment("hi", -1)', "--json"),
      farcall("call", url, 'issue(9).comment("hi").text', "--http-batch"),
      farcall("call", url, "issues.stats.count", '"bug"'),
      farcall("call", url, "open", "--json"),
      farcall("call", url, "issue(9).nope()"),
    ]);
    const outputs = ['{"on":9,"text":"hi","n":-1}\n', "hi\n", "3\n", '{"count":3}\n'];
    expect(runs.slice(0, 4)).to.deep.equal(outputs.map((output) => [0, output]));
    expect([runs[4][0], runs[4][1].includes("nope")]).to.deep.equal([4, true]);
  });
});

describe("farcall describe", () => {
  it("shows parameters and descriptions, and prints the document with --openapi", async () => {
    const [url, plainUrl] = [await serve(), await serve({ httpJson: false })];
    const [described, document, missing] = await Promise.all([
      farcall("describe", url),
      farcall("describe", url, "--openapi"),
      farcall("describe", plainUrl, "--openapi"),
    ]);
    expect(described[1].split("\n")).to.include.members([
      "issue",
      "issues.rename(number, string, boolean?): { id: number, title: string, created: unknown }",
      "    Changes an issue's title.",
      "issues.stats.count(string)",
      "ping()",
    ]);
    expect(JSON.parse(document[1]).paths).to.include.keys("/issues.rename");
    expect([missing[0], missing[1].includes("`httpJson: true`")]).to.deep.equal([4, true]);
  });
});

describe("farcall serve --http-json", () => {
  it("answers plain JSON, and takes FARCALL_AUTH as a Bearer token", async () => {
    const args = ["serve", "node-tests/fixtures/cli/functions.mjs", "--port=0", "--json", "--http-json"];
    const { port } = JSON.parse(await start(args, { FARCALL_AUTH: "open sesame" }).line());
    const greet = (token: string) =>
      fetch(`http://127.0.0.1:${port}/greet`, {
        method: "POST",
        headers: { "content-type": "application/json", authorization: `Bearer ${token}` },
        body: '["Ada"]',
      });
    expect([await (await greet("open sesame")).json(), (await greet("guess")).status]).to.deep.equal([
      "Hello, Ada",
      401,
    ]);
  });
});
