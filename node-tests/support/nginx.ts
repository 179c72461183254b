import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findOrInstall } from "../../scripts/system-package.mjs";
import { afterTest } from "./clean-up.js";
import { until } from "./waiting.js";

const manual = readFileSync(new URL("../../docs/how-to/deploy.md", import.meta.url), "utf8");
/** The `location` block that the manual gives. */
export const documented = /^```nginx\n(.*?)^```$/ms.exec(manual)![1];

export function findNginx(): string {
  return findOrInstall({ commands: ["nginx"], setting: "NGINX_PATH", aptPackage: "nginx" });
}

/** `target` is a port on loopback, or the name of the `upstream`. */
export async function startNginx(port: number, target: number | string, { location = documented, upstream = "" } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "farcall-nginx-"));
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  const address = typeof target === "number" ? `127.0.0.1:${target}` : target;
  writeFileSync(
    join(folder, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {}
    http {
      access_log off; ${paths.join(" ")} ${upstream}
      server { listen 127.0.0.1:${port}; ${location.replace("127.0.0.1:8456", address)} }
    }`,
  );
  const child = spawn(findNginx(), ["-p", folder, "-c", "nginx.conf", "-e", "stderr"], { stdio: "inherit" });
  const exited = once(child, "exit");
  const kill = () => (child.kill("SIGKILL"), exited);
  afterTest(() => kill().then(() => rmSync(folder, { recursive: true })));
  await until(() => fetch(`http://127.0.0.1:${port}/`).then(Boolean, () => false));
  return { kill, url: `ws://127.0.0.1:${port}/rpc` };
}
