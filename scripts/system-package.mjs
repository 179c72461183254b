// Finds programs that npm cannot install (browsers, nats-server, nginx), and installs them where that is possible.
import { execFileSync } from "node:child_process";
import { accessSync, constants, existsSync, statSync } from "node:fs";
import { delimiter, join } from "node:path";

function isProgram(path) {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

function findOnPath(commands) {
  // Debian puts servers in /usr/sbin, which is on root's PATH only.
  const folders = [...(process.env.PATH ?? "").split(delimiter).filter(Boolean), "/usr/sbin"];
  const suffix = process.platform === "win32" ? ".exe" : "";
  return commands.flatMap((command) => folders.map((folder) => join(folder, command + suffix))).find(isProgram);
}

/** Runs an installer, with its output on stderr so that it stays out of a report on stdout. */
export function runInstaller(command, args) {
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  execFileSync(command, args, { env, stdio: ["ignore", process.stderr, process.stderr] });
}

/** In turns, because apt fails while another is at work, as when several browsers start together. */
function runApt(...args) {
  runInstaller("flock", ["/etc/debian_version", "apt-get", ...args]);
}

/**
 * Returns the path of a program: from the setting, else from PATH, else installed with apt (as root on Debian), else
 * from `download`. Throws an error that names the command to run when none of these gives it.
 *
 * @param {object} program
 * @param {string[]} program.commands Its names on PATH, the preferred one first.
 * @param {string} program.setting The environment variable that may hold its path.
 * @param {string} program.aptPackage Its Debian package.
 * @param {{ path: string, install(): void, command: string }} [program.download] Another source: where it puts the
 *   program, how to run it, and the same as a command for a person to type.
 * @returns {string}
 */
export function findOrInstall({ commands, setting, aptPackage, download }) {
  const chosen = process.env[setting];
  if (chosen) {
    if (isProgram(chosen)) return chosen;
    throw new Error(`${setting} is ${JSON.stringify(chosen)}, which is not an executable file.`);
  }

  const find = () => findOnPath(commands) ?? (download && isProgram(download.path) ? download.path : undefined);
  const installWithApt = () => {
    runApt("update");
    runApt("install", "--yes", "--no-install-recommends", aptPackage);
  };
  const installers = [];
  if (process.getuid?.() === 0 && existsSync("/etc/debian_version")) installers.push(installWithApt);
  if (download) installers.push(() => download.install());

  let path = find();
  let cause;
  for (const install of installers) {
    if (path) break;
    try {
      install();
    } catch (error) {
      cause = error;
    }
    path = find();
  }
  if (path) return path;

  const ways = `\`sudo apt-get install ${aptPackage}\`` + (download ? ` or \`${download.command}\`` : "");
  throw new Error(`${commands[0]} was not found. Run ${ways}, or set ${setting} to its path.`, { cause });
}
