import { createHash, timingSafeEqual } from "node:crypto";
import { existsSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { RMIConnectionRefusedError, ignore, messageOf, quote } from "../base/errors.js";
import { RMIServer } from "../server/server.js";
import { wholeNumber, type Options } from "./arguments.js";
import { UsageError } from "./failure.js";
import type { Terminal } from "./terminal.js";

type Module = Record<string, unknown>;

/** A class that is compiled for old engines is a function with methods on its prototype. */
function isClass(value: unknown): value is new () => object {
  if (typeof value !== "function") return false;
  const members = Object.getOwnPropertyNames(value.prototype ?? {}).filter((name) => name !== "constructor");
  return members.length > 0 || /^class\b/.test(Function.prototype.toString.call(value));
}

async function load(path: string): Promise<Module> {
  if (!existsSync(path)) throw new UsageError(`There is no file ${quote(path)}`);
  try {
    const module = (await import(pathToFileURL(path).href)) as Module;
    // Node returns all the exports of a CommonJS module as its default. Compilers mark those that came from an ES module.
    const exports = module.default as Module | undefined;
    return exports?.__esModule === true ? exports : module;
  } catch (cause) {
    const needsLoader = (cause as { code?: unknown } | undefined)?.code === "ERR_UNKNOWN_FILE_EXTENSION";
    const advice = needsLoader ? ". For TypeScript, install tsx and set NODE_OPTIONS=--import=tsx" : "";
    throw new Error(`Cannot load ${quote(path)}: ${messageOf(cause)}${advice}`, { cause });
  }
}

/** The server's `root` option for a module. */
function rootOf(module: Module): object {
  const main = module.default;
  if (isClass(main)) return () => new main();
  if (Object(main) === main) return main as object;
  const functions = Object.entries(module).filter(([, value]) => typeof value === "function" && !isClass(value));
  if (functions.length > 0) return Object.fromEntries(functions);
  throw new UsageError("The module has nothing to serve. Export functions, or a class or an object as its default");
}

/** The public profile would mask the text of a plain `Error`. */
function refusal(why: string): Error {
  return new RMIConnectionRefusedError(why);
}

/** Returns a hook that requires FARCALL_AUTH. An unusable setting is an error, so that it cannot leave the server open. */
function credentialsCheck(): ((credentials: unknown) => true) | undefined {
  const { FARCALL_AUTH: secret, FARCALL_AUTH_JSON: json } = process.env;
  if (json !== undefined) throw new UsageError("serve takes its credentials from FARCALL_AUTH, not FARCALL_AUTH_JSON");
  if (secret === "") throw new UsageError("FARCALL_AUTH is empty. Give it a value, or unset it to let everyone in");
  if (secret === undefined) return undefined;
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return (credentials) => {
    if (typeof credentials === "string" && timingSafeEqual(digest(credentials), digest(secret))) return true;
    throw refusal(
      "wrong credentials. Send the server's FARCALL_AUTH as FARCALL_AUTH, as the `auth` option, or as a Bearer token",
    );
  };
}

function profileOf({ profile }: Options): "public" | "trusted" | undefined {
  if (profile === undefined || profile === "public" || profile === "trusted") return profile;
  throw new UsageError(`--profile takes public or trusted, not ${quote(profile)}`);
}

/** Rewrites the server's console entries in the command's format and with its flags. The module's own are unchanged. */
function adoptLog(terminal: Terminal): void {
  const PREFIX = "farcall: ";
  for (const level of ["warn", "error"] as const) {
    const print = console[level].bind(console);
    console[level] = (...parts: unknown[]) => {
      const [format, entry] = parts;
      if (format !== "%s" || typeof entry !== "string" || !entry.startsWith(PREFIX)) return print(...parts);
      const text = entry.slice(PREFIX.length);
      terminal.log(level === "warn" ? text.replace(/profile: "(\w+)"/g, "--profile $1") : text);
    };
  }
}

/** Resolves when the server has closed. */
export async function serve([path]: string[], options: Options, terminal: Terminal): Promise<void> {
  const port = wholeNumber("port", options.port ?? "8456", 0, 65_535);
  // Node would take an empty host for every address.
  if (options.host === "") throw new UsageError("--host is empty");
  const profile = profileOf(options);
  const check = credentialsCheck();
  adoptLog(terminal);
  const root = rootOf(await load(path));
  let onClose!: () => void;
  const closed = new Promise<void>((resolve) => (onClose = resolve));
  const server = await new RMIServer({
    root,
    port,
    host: options.host,
    path: options.path,
    origins: options.origin,
    profile,
    httpBatch: options["http-batch"],
    httpJson: options["http-json"],
    authenticate: check,
    validatePingRequest: check,
    validateShutdownRequest(credentials) {
      check?.(credentials);
      if (!options["allow-shutdown"]) throw refusal("it was started without --allow-shutdown");
      return true;
    },
    onError: (error) => terminal.error(error),
    onClose,
  }).start();

  // The second signal finds no listener, and so ends the process at once.
  const signals = ["SIGINT", "SIGTERM"];
  const stop = (): void => {
    for (const signal of signals) process.off(signal, stop);
    server.close();
  };
  for (const signal of signals) process.on(signal, stop);
  await terminal.report({ url: server.url, port: server.port }, [`Serving ${path} at ${server.url}`]).catch(ignore);
  await closed;
}
