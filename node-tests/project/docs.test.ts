// The examples in the README and in docs/ are tests; support/examples.ts has their rules.
import { existsSync, readFileSync, readdirSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { parseArgs } from "node:util";
import { expect } from "chai";
import { checkExamples, entryPoints } from "../support/example-project.js";
import { examplesOf, pagesIn, usesDatabase } from "../support/examples.js";
import { projectRoot } from "../support/processes.js";

const pages = pagesIn(projectRoot);
const textOf = (page: string) => readFileSync(join(projectRoot, page), "utf8");

describe("the examples in", function () {
  this.timeout(600_000);
  const withExamples = pages.filter((page) => examplesOf(projectRoot, page).length > 0);
  const shouldRun = (page: string) => !usesDatabase(examplesOf(projectRoot, page));
  let checked: Map<string, string[]>;

  // Checking pages together is much faster. Mocha does not tell a hook which tests it has selected, so this reads -g.
  before(async () => {
    const { grep = "" } = parseArgs({ options: { grep: { type: "string", short: "g" } }, strict: false }).values;
    checked = await checkExamples(
      withExamples.filter((page) => `${this.title} ${page}`.match(String(grep))),
      shouldRun,
    );
  });

  for (const page of withExamples) {
    it(page, async () => {
      const problems = checked.get(page) ?? (await checkExamples([page], shouldRun)).get(page)!;
      if (problems.length > 0) expect.fail(problems.join("\n"));
    });
  }
});

describe("the API reference", () => {
  it("names every entry point and every export", async () => {
    const names = Object.keys(entryPoints);
    for (const file of Object.values(entryPoints)) names.push(...Object.keys(await import(file)));
    const text = textOf("docs/reference/api.md");
    expect(names.filter((name) => !new RegExp(`\\b${name}\\b`).test(text))).to.deep.equal([]);
  });
});

describe("the troubleshooting page", () => {
  it("quotes only messages that the source has", () => {
    const files = readdirSync(join(projectRoot, "src"), { recursive: true, encoding: "utf8" });
    const source = files
      .filter((file) => file.endsWith(".ts"))
      .map((file) => textOf(`src/${file}`))
      .join("\n")
      .replaceAll(/["`] \+\s+["`]/g, "");
    const [ownMessages] = textOf("docs/troubleshooting.md").split("## Messages from other tools");
    const quoted = ownMessages
      .match(/^### .*/gm)!
      .flatMap((heading) => [...heading.matchAll(/`(.*?)`/g)])
      .flatMap(([, message]) => message.split("…").map((part) => part.trim()));
    expect(quoted.length).to.be.above(15);
    expect(quoted.filter((part) => !source.includes(part))).to.deep.equal([]);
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

  it("reach every page from the index, and every how-to guide from the README", () => {
    const unlisted = (index: string, folder: string) =>
      pages.filter(
        (page) =>
          page.startsWith(folder) && page !== index && !textOf(index).includes(`(${relative(dirname(index), page)}`),
      );
    expect(unlisted("docs/README.md", "docs/")).to.deep.equal([]);
    expect(unlisted("README.md", "docs/how-to/")).to.deep.equal([]);
  });
});
