import { expect } from "chai";
import { INSTALL_TIMEOUT, node } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const folder = "node-tests/fixtures/realms";

const expected = {
  "zone.js": [1, 2],
  Bluebird: [1, 2],
  "fake timers that come first": [5, 5],
  "fake timers that come later": [5, 5],
  "web-streams-polyfill": [6, 1],
  jsdom: [true, 3, 70_000, true, false, false, true],
};

describe("values travel, both the library's and the platform's, with", function () {
  this.timeout(INSTALL_TIMEOUT);
  before(() => node(projectRoot, "scripts/install.mjs", folder));

  for (const [scene, seen] of Object.entries(expected)) {
    it(scene, async () => {
      expect(JSON.parse(await node(projectRoot, "--import=tsx", `${folder}/scenes.mjs`, scene))).to.deep.equal(seen);
    });
  }
});
