import { openInNode } from "../fixtures/calls/host.js";
import { suites } from "../fixtures/calls/suites.js";

for (const [topic, suite] of Object.entries(suites)) {
  describe(`${topic}, from Node to Node`, () => {
    for (const [name, test] of Object.entries(suite)) it(name, () => test(openInNode));
  });
}
