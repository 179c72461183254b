import { cp, mkdtemp, symlink, truncate, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Makes a temporary folder with a copy of this demo's source, a large file, and a link that leads outside. */
export async function createSampleFolder(): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), "farcall-dashboard-"));
  await cp(join(import.meta.dirname, ".."), folder, { recursive: true });
  // Sparse where the disk allows it, so that it costs neither time nor space.
  await writeFile(join(folder, "large.bin"), "");
  await truncate(join(folder, "large.bin"), 100e6);
  await symlink(tmpdir(), join(folder, "outside"), "junction");
  return folder;
}
