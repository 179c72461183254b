import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { bundleFarcall } from "../support/bundles.js";
import { afterTest } from "../support/clean-up.js";
import { devTool } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const CONFIGURATION = `using Workerd = import "/workerd/workerd.capnp";
const config :Workerd.Config = (services = [(name = "main", worker = (
  modules = [(name = "main.js", esModule = embed "main.js")], compatibilityDate = "2025-09-01"))]);`;

describe("in workerd, whose ports refuse transfer lists", () => {
  it("a port carries calls, large and transferred bytes, a Request and a Response", async () => {
    const folder = mkdtempSync(join(tmpdir(), "farcall-workerd-"));
    afterTest(() => rmSync(folder, { recursive: true }));
    const entryPoints = [join(projectRoot, "node-tests/fixtures/realms/workerd-ports.ts")];
    writeFileSync(join(folder, "main.js"), await bundleFarcall({ entryPoints }));
    writeFileSync(join(folder, "config.capnp"), CONFIGURATION);
    const options = { cwd: folder, encoding: "utf8", timeout: 50_000 } as const;
    const { stdout, stderr } = spawnSync(devTool("workerd"), ["test", "config.capnp"], options);
    expect(stdout + stderr).to.include("seen: 100000 100000 201 PUT body");
  });
});
