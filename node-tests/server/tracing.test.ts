import { expect } from "chai";
import { startProcess } from "../support/processes.js";

describe("@opentelemetry/instrumentation-http on a shared server", () => {
  for (const when of ["before", "after"]) {
    it(`has one span for a batch and one for the program's own request, if it starts ${when} farcall`, async () => {
      const program = startProcess(new URL("../fixtures/server/traced-server.ts", import.meta.url), [when]);
      const { active, spans } = JSON.parse(await program.line());
      expect(spans).to.have.deep.members(Object.entries(active));
    });
  }
});
