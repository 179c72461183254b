import { execFile } from "node:child_process";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { projectRoot } from "./processes.js";

const TSC = join(projectRoot, "node_modules/typescript/bin/tsc");

/** Runs tsc in a directory. Gives one string for each error, such as `a.ts(3,7): error TS2322: ...`. */
export function runCompiler(args: string[], cwd = projectRoot): Promise<string[]> {
  return new Promise((done, fail) => {
    execFile(process.execPath, [TSC, "--pretty", "false", ...args], { cwd }, (error, stdout) => {
      const errors = stdout.split(/\n(?=\S)/).filter((text) => text.trim());
      // A compiler that crashed must not pass for one that found nothing.
      if (error && errors.length === 0) fail(error);
      else done(errors.map((text) => text.trimEnd()));
    });
  });
}

/**
 * Type-checks files with the project's strict settings, where "farcall" is src/, and gives the errors.
 * Relative paths start at the project's root. Paths in `compilerOptions` must be absolute.
 * To build as well, pass `{ noEmit: false, outDir, rootDir: projectRoot }`.
 */
export async function compile(files: (string | URL)[], compilerOptions: object = {}) {
  const directory = await mkdtemp(join(tmpdir(), "farcall-tsc-"));
  const config = {
    extends: join(projectRoot, "tsconfig.json"),
    compilerOptions: {
      typeRoots: [join(projectRoot, "node_modules/@types")],
      noUnusedLocals: false,
      ...compilerOptions,
    },
    include: [],
    files: files.map((file) => (file instanceof URL ? fileURLToPath(file) : resolve(projectRoot, file))),
  };
  try {
    await writeFile(join(directory, "tsconfig.json"), JSON.stringify(config));
    return await runCompiler(["--project", directory]);
  } finally {
    await rm(directory, { recursive: true });
  }
}
