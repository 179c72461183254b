import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { projectRoot } from "../support/processes.js";

const read = (path: string) => readFileSync(join(projectRoot, path), "utf8");

describe("the tests that the page of guarantees names", () => {
  const [, ...sections] = read("docs/internals/guarantees.md").split("\n## ");

  for (const heading of ["Security", "Limits"]) {
    it(`under ${heading} exist`, () => {
      const text = sections.find((section) => section.startsWith(heading))!;
      const named = [...text.matchAll(/`([\w-]+\/[\w-]+)`: ((?:"[^"]+"(?:, )?)+)/g)].flatMap(([, file, titles]) =>
        (JSON.parse(`[${titles}]`) as string[]).map((title) => ({ file, title })),
      );
      expect(named.length).to.be.above(15);
      expect(named.filter(({ file, title }) => !read(`node-tests/${file}.test.ts`).includes(title))).to.deep.equal([]);
    });
  }
});
