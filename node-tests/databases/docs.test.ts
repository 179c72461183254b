// Runs the manual's examples that need PostgreSQL or Redis. project/docs.test.ts only checks their types.
import { expect } from "chai";
import { checkExamples } from "../support/example-project.js";
import { examplesOf, pagesIn, usesDatabase } from "../support/examples.js";
import { projectRoot } from "../support/processes.js";

describe("the examples with a database, in", function () {
  this.timeout(600_000);
  for (const page of pagesIn(projectRoot).filter((name) => usesDatabase(examplesOf(projectRoot, name)))) {
    it(page, async () => {
      expect((await checkExamples([page])).get(page)).to.deep.equal([]);
    });
  }
});
