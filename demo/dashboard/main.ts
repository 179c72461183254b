// `npm start` runs this. The contracts are in shared/, their implementations in server/, and their users in page/.
import { rmSync } from "node:fs";
import { startRestartable } from "./server/restarts.js";
import { createSampleFolder } from "./server/sample-folder.js";

const setting = process.env.PORT || "8400";
const port = Number(setting);
if (!/^\d+$/.test(setting) || port > 65_535) {
  console.error(`PORT must be a number from 0 to 65535, not ${JSON.stringify(setting)}.`);
  process.exit(1);
}

const folder = await createSampleFolder();
process.on("exit", () => rmSync(folder, { recursive: true, force: true }));

const dashboard = await startRestartable(port, folder).catch((error: NodeJS.ErrnoException) => {
  if (error.code !== "EADDRINUSE" && error.code !== "EACCES") throw error;
  console.log(`Port ${port} is ${error.code === "EACCES" ? "not allowed" : "in use"}, so a free one is taken.`);
  return startRestartable(0, folder);
});

// Not `once`: under npm, Ctrl+C arrives twice, and the second would end the process before it has cleaned up.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => void dashboard.close());
console.log(`The farcall dashboard is at ${dashboard.url} (Ctrl+C stops it)`);
