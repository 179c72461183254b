// Holds src/ to the table in docs/internals/architecture.md. Type imports count like any other.
import { readFileSync, readdirSync } from "node:fs";
import { join, posix } from "node:path";
import { expect } from "chai";
import { projectRoot } from "../support/processes.js";

const read = (path: string) => readFileSync(join(projectRoot, path), "utf8");
const { imports: choices } = JSON.parse(read("src/package.json"));

/** The folders of each row of the table, lowest first. */
const rows = [...read("docs/internals/architecture.md").matchAll(/^\| ((?:`[a-z]+\/`,? *)+)\|/gm)].map(([, cell]) =>
  cell.match(/[a-z]+/g)!.slice(),
);

function specifiersIn(file: string) {
  return [...read(`src/${file}`).matchAll(/(?:\bfrom |^import |\bimport\()"([^"\s]+)"/gm)]
    .filter(({ input, index }) =>
      /^(import|export|\})|import\($/.test(input.slice(input.lastIndexOf("\n", index - 1) + 1, index + 7)),
    )
    .map(([, specifier]) => specifier);
}

function resolve(file: string, specifier: string): string[] {
  if (specifier[0] === "#") return Object.values<string>(choices[specifier]).map((path) => posix.normalize(path));
  return specifier[0] === "." ? [posix.join(posix.dirname(file), specifier).replace(/\.js$/, ".ts")] : [];
}

const files = readdirSync(join(projectRoot, "src"), { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts"))
  .map((path) => path.replaceAll("\\", "/"));
const graph = new Map(files.map((file) => [file, specifiersIn(file).flatMap((specifier) => resolve(file, specifier))]));
const edges = [...graph].flatMap(([file, targets]) => targets.map((target) => [file, target]));

const folderOf = (file: string) => file.split("/")[0];
const rowOf = (folder: string) => rows.findIndex((row) => row.includes(folder));
/** The files at the top are the entry points of the client, and what add-ons may use beside them. */
const rankOf = (file: string) => (file.includes("/") ? rowOf(folderOf(file)) : rowOf("transports") + 0.5);
const ADD_ONS = ["live", "query", "topics", "inspector", "otel", "pool"];
const matching = (pattern: RegExp, among = files) =>
  among.flatMap((file) => [...read(`src/${file}`).matchAll(pattern)].map(([text]) => `${file}: ${text}`));
const featureOf = (file: string) => /^features\/([^/]+)/.exec(file)?.[1];
const offending = (test: (file: string, target: string) => unknown) =>
  edges.filter(([file, target]) => test(file, target)).map((edge) => edge.join(" imports "));

describe("the layout of src/", () => {
  it("has every folder in the table, and every import in sight", () => {
    expect(files.filter((file) => rankOf(file) < 0)).to.deep.equal([]);
    expect(offending((_, target) => !graph.has(target))).to.deep.equal([]);
    expect(graph.get("session/session.ts")).to.include.members([
      "calls/feature.ts",
      "link/link.ts",
      "link/protocol.ts",
    ]);
  });

  it("has imports that point down the table only", () => {
    expect(offending((file, target) => rankOf(target) > rankOf(file))).to.deep.equal([]);
  });

  it("has no circle", () => {
    const done = new Set<string>();
    const visit = (file: string, path: string[]) => {
      expect(path, [...path, file].join(" -> ")).to.not.include(file);
      if (!done.has(file)) for (const target of graph.get(file)!) visit(target, [...path, file]);
      done.add(file);
    };
    for (const file of files) visit(file, []);
  });

  it("lets no feature import another, or see the whole session", () => {
    const isOutOfBounds = (file: string, target: string) =>
      featureOf(target) ? featureOf(target) !== featureOf(file) : target.startsWith("session/");
    expect(offending((file, target) => featureOf(file) && isOutOfBounds(file, target))).to.deep.equal([]);
  });

  it("names no feature in calls/ or session/", () => {
    const names =
      /pipelin\w*|mailbox\w*|live ?values|held ?calls|retry ?queue|observability|\bblobs?\b|mapRemote|\btopics?\b|"scopes"|namespace\w*/gi;
    const core = files.filter((file) => /^(calls|session)\//.test(file));
    expect(core.length).to.be.above(20);
    expect(matching(names, core)).to.deep.equal([]);
  });

  it("never casts a narrow view of a session to the whole", () => {
    expect(matching(/\bas (Session|SessionContext|Link)\b(?! \| undefined;)/g)).to.deep.equal([]);
  });

  it("lets add-ons import only the public API, base/ and addons.ts, and nothing in a page's entry points import them", () => {
    const isAllowed = (file: string, target: string) =>
      folderOf(target) === folderOf(file) || /^base\/|^(index|core|common|addons)\.ts$/.test(target);
    expect(offending((file, target) => ADD_ONS.includes(folderOf(file)) && !isAllowed(file, target))).to.deep.equal([]);
    const reached = new Set(["index.ts", "core.ts"]);
    for (const file of reached) for (const target of graph.get(file)!) reached.add(target);
    expect([...reached].filter((file) => ADD_ONS.includes(folderOf(file)))).to.deep.equal([]);
  });

  it("keeps Node's modules out of what runs elsewhere too, and WebSockets in the transports", () => {
    const users = (pattern: RegExp, below: string) =>
      files.filter((file) => rankOf(file) < rankOf(below) && specifiersIn(file).some((name) => pattern.test(name)));
    expect(users(/^node:/, "server/")).to.deep.equal([]);
    expect(users(/^(isomorphic-)?ws$/, "transports/")).to.deep.equal([]);
  });

  it("chooses the same files for pages in the package as in the source", () => {
    const toSource = (path: string) => path.replace("./dist/", "./").replace(/\.js$/, ".ts");
    const { "#ws": _onlyForCommonJs, ...imports } = JSON.parse(read("package.json")).imports;
    const built = Object.entries<any>(imports).map(([name, files]) => [
      name,
      Object.fromEntries(
        ["workerd", "browser", "default"].filter((key) => files[key]).map((key) => [key, toSource(files[key])]),
      ),
    ]);
    expect(Object.fromEntries(built)).to.deep.equal(choices);
  });
});
