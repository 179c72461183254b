import { createHash, timingSafeEqual } from "node:crypto";
import { existsSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { messageOf, quote } from "../base/errors.js";
import { RMIServer } from "../server/server.js";
import { wholeNumber, type Options } from "./arguments.js";
import { UsageError } from "./failure.js";
import type { Terminal } from "./terminal.js";

function isClass(value: unknown): value is new () => object {
  return typeof value === "function" && /^class\b/.test(Function.prototype.toString.call(value));
}

async function load(path: string): Promise<Record<string, unknown>> {
  if (!existsSync(path)) throw new UsageError(`There is no file ${quote(path)}`);
  try {
    return (await import(pathToFileURL(path).href)) as Record<string, unknown>;
  } catch (cause) {
    const needsLoader = (cause as { code?: unknown } | undefined)?.code === "ERR_UNKNOWN_FILE_EXTENSION";
    const advice = needsLoader ? ". For TypeScript, install tsx and set NODE_OPTIONS=--import=tsx" : "";
    throw new Error(`Cannot load ${quote(path)}: ${messageOf(cause)}${advice}`, { cause });
  }
}

/** The server's `root` option for a module. */
function rootOf(module: Record<string, unknown>): object {
  const main = module.default;
  if (isClass(main)) return () => new main();
  if (Object(main) === main) return main as object;
  const functions = Object.entries(module).filter(([, value]) => typeof value === "function" && !isClass(value));
  if (functions.length > 0) return Object.fromEntries(functions);
  throw new UsageError("The module has nothing to serve. Export functions, or a class or an object as its default");
}

/** A hook that demands FARCALL_AUTH. A setting that cannot be honoured must not leave the server open. */
function credentialsCheck(): ((credentials: unknown) => void) | undefined {
  const { FARCALL_AUTH: secret, FARCALL_AUTH_JSON: json } = process.env;
  if (json !== undefined) throw new UsageError("serve takes its credentials from FARCALL_AUTH, not FARCALL_AUTH_JSON");
  if (secret === "") throw new UsageError("FARCALL_AUTH is empty. Give it a value, or unset it to let everyone in");
  if (secret === undefined) return undefined;
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return (credentials) => {
    if (typeof credentials === "string" && timingSafeEqual(digest(credentials), digest(secret))) return;
    throw new Error("wrong credentials. Set FARCALL_AUTH, or connect's `auth` option, to the server's FARCALL_AUTH");
  };
}

/** Resolves when the server has closed. */
export async function serve([path]: string[], options: Options, terminal: Terminal): Promise<void> {
  const port = wholeNumber("port", options.port ?? "8456", 0, 65_535);
  // Node would take an empty host for every address.
  if (options.host === "") throw new UsageError("--host is empty");
  const check = credentialsCheck();
  const root = rootOf(await load(path));
  let onClose!: () => void;
  const closed = new Promise<void>((resolve) => (onClose = resolve));
  const server = await new RMIServer({
    root,
    port,
    host: options.host,
    path: options.path,
    origins: options.origin,
    authenticate: check,
    validatePingRequest: check,
    validateShutdownRequest(credentials) {
      check?.(credentials);
      if (!options["allow-shutdown"]) throw new Error("it was started without --allow-shutdown");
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
  await terminal.report({ url: server.url, port: server.port }, [`Serving ${path} at ${server.url}`]);
  await closed;
}
