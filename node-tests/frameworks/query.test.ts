import { cpSync, mkdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "chai";
import { INSTALL_TIMEOUT, node, run, tarball } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const fixture = join(projectRoot, "node-tests/fixtures/query");

describe("queryUtils from the packed package", () => {
  let app: string;

  // The compiler checks the types of both pages, and that their declarations can be written.
  before(async function () {
    this.timeout(INSTALL_TIMEOUT);
    await node(projectRoot, "scripts/install.mjs", fixture);
    const parent = join(dirname(await tarball()), "query");
    app = join(parent, "app");
    mkdirSync(parent);
    symlinkSync(join(fixture, "node_modules"), join(parent, "node_modules"), "junction");
    cpSync(join(fixture, "app"), app, { recursive: true });
    await run(app, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", await tarball());
    await node(app, join(fixture, "node_modules/typescript/bin/tsc"));
  });

  const steps = ["two: one,two", "two: one,two,three", "2: one,2,three"];

  it("loads, pages, mutates, invalidates and cancels with React Query over a socket", async () => {
    expect((await node(app, "dist/react.js")).trim().split("\n")).to.deep.equal([...steps, "2", "cancelled"]);
  });

  it("loads, pages, mutates, invalidates and follows a ref with Vue Query over HTTP batches", async () => {
    expect((await node(app, "dist/vue.js")).trim().split("\n")).to.deep.equal([...steps, "three: one,2,three"]);
  });
});
