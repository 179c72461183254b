// What a developer sees in an editor, from the compiler's language server.
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { expect } from "chai";
import { projectRoot } from "../support/processes.js";

const folder = join(projectRoot, "node-tests/fixtures/editor");
const linesOf = (path: string) => readFileSync(path, "utf8").split("\n");
const documentOf = (name: string) => ({ uri: pathToFileURL(join(folder, name)).href });

function startLanguageServer() {
  const child = spawn(process.execPath, [join(projectRoot, "node_modules/typescript/bin/tsc"), "--lsp", "--stdio"]);
  const waiting = new Map<number, (result: any) => void>();
  function send(message: object) {
    const body = JSON.stringify({ jsonrpc: "2.0", ...message });
    child.stdin.write(`Content-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
  }
  let unread = "";
  child.stdout.setEncoding("latin1").on("data", (text) => {
    unread += text;
    for (let header; (header = /^Content-Length: (\d+)\r\n\r\n/.exec(unread));) {
      const end = header[0].length + Number(header[1]);
      if (unread.length < end) return;
      const { id, method, result } = JSON.parse(unread.slice(header[0].length, end));
      unread = unread.slice(end);
      if (!method) waiting.get(id)!(result);
      else if (id !== undefined) send({ id, result: null });
    }
  });
  return {
    notify: (method: string, params: object) => send({ method, params }),
    ask: (method: string, params: object) =>
      new Promise<any>((resolve) => send({ id: waiting.set(waiting.size + 1, resolve).size, method, params })),
    stop: () => child.stdin.end(),
  };
}

describe("an editor", () => {
  let server: ReturnType<typeof startLanguageServer>;

  before(async () => {
    server = startLanguageServer();
    await server.ask("initialize", { processId: process.pid, rootUri: pathToFileURL(folder).href, capabilities: {} });
    server.notify("initialized", {});
    for (const name of ["page.ts", "mistakes.ts"]) {
      const text = readFileSync(join(folder, name), "utf8");
      const textDocument = { ...documentOf(name), languageId: "typescript", version: 1, text };
      server.notify("textDocument/didOpen", { textDocument });
    }
  });

  after(() => server.stop());

  /** Asks about the last name of an expression in the page. */
  function askAt(method: string, expression: string) {
    const lines = linesOf(join(folder, "page.ts"));
    const line = lines.findIndex((text) => text.includes(expression));
    const position = { line, character: lines[line].indexOf(expression) + expression.length - 1 };
    return server.ask(`textDocument/${method}`, { textDocument: documentOf("page.ts"), position });
  }

  const expressions = ["root.search", "root.issues.rename", "root.issues.comments.add", "pipeline(root).issues.close"];
  for (const expression of [...expressions, "q.issues", "q.issues.reopen", "q.issues.comments.add"]) {
    it(`goes from ${expression} to the server's code`, async () => {
      const places = (await askAt("definition", expression)).filter(({ uri }) => uri.endsWith("editor/server.ts"));
      const names = places.map(({ uri, range }) =>
        linesOf(fileURLToPath(uri))[range.start.line].slice(range.start.character, range.end.character),
      );
      expect(names).to.include(expression.split(".").at(-1));
    });
  }

  it("shows the names of a method's parameters, also those of a checked function", async () => {
    const hover = async (expression: string) => (await askAt("hover", expression)).contents.value;
    expect(await hover("root.search")).to.include("(text: Arg<string>, limit: Arg<number>) => Promise<");
    expect(await hover("root.issues.rename")).to.match(/\(id: Arg<number>, title: Arg<string>, quiet\?: Arg<boolean/);
  });

  it("has short errors for a misspelt method and a wrong argument", async () => {
    const { items } = await server.ask("textDocument/diagnostic", { textDocument: documentOf("mistakes.ts") });
    expect(items.map(({ message }) => message)).to.deep.equal([
      "Property 'serch' does not exist on type 'ProxyOf<Api>'. Did you mean 'search'?",
      "Property 'addd' does not exist on type 'NamespaceOf<Comments>'. Did you mean 'add'?",
      "Property 'serch' does not exist on type 'PipelineOf<ProxyOf<Api>>'. Did you mean 'search'?",
      "Property 'serch' does not exist on type 'ProxyOf<Named>'. Did you mean 'search'?",
      "Argument of type 'number' is not assignable to parameter of type 'Arg<string>'.",
    ]);
  });
});
