#!/usr/bin/env node
import { createRequire } from "node:module";
import { quote } from "../base/errors.js";
import { help, readCommandLine, type Options } from "./arguments.js";
import { call, describe, ping, shutdown } from "./client.js";
import { UsageError, exitCodeOf, exitCodes } from "./failure.js";
import { serve } from "./serve.js";
import { Terminal } from "./terminal.js";

interface Command {
  run(operands: string[], options: Options, terminal: Terminal): Promise<void>;
  operands: string[];
  /** Whether more operands may follow. */
  variadic?: boolean;
  options: (keyof Options)[];
}

const serveOptions: Command["options"] = [
  "port",
  "host",
  "path",
  "origin",
  "profile",
  "allow-shutdown",
  "http-batch",
  "http-json",
];

const commands = new Map<string, Command>([
  ["serve", { run: serve, operands: ["<module>"], options: serveOptions }],
  ["ping", { run: ping, operands: ["<url>"], options: ["timeout"] }],
  ["describe", { run: describe, operands: ["<url>"], options: ["timeout", "openapi"] }],
  ["call", { run: call, operands: ["<url>", "<method>"], variadic: true, options: ["timeout", "http-batch"] }],
  ["shutdown", { run: shutdown, operands: ["<url>"], options: ["timeout"] }],
]);

/** A server keeps running when nobody reads its output any more. */
let outlivesOutput = false;

async function run(words: string[], terminal: Terminal): Promise<void> {
  const { values: options, positionals } = readCommandLine(words);
  const [name, ...operands] = positionals;
  if (options.help || name === "help") return terminal.report(help, help.split("\n"));
  if (options.version) {
    const { version } = createRequire(import.meta.url)("../../package.json") as { version: string };
    return terminal.report({ version }, [version]);
  }

  const command = commands.get(name);
  if (!command) {
    const problem = name === undefined ? "Name a command" : `There is no command ${quote(name)}. Choose one`;
    throw new UsageError(`${problem}: ${[...commands.keys()].join(", ")}. See farcall --help`);
  }
  const stray = Object.keys(options).find((key) => key !== "json" && !command.options.includes(key as keyof Options));
  if (stray) throw new UsageError(`${name} does not take --${stray}. See farcall --help`);
  const surplus = operands.length - command.operands.length;
  if (surplus < 0 || (surplus > 0 && !command.variadic)) {
    throw new UsageError(`${name} takes ${command.operands.join(" ")}. See farcall --help`);
  }
  outlivesOutput = command.run === serve;
  await command.run(operands, options, terminal);
}

const words = process.argv.slice(2);
const terminal = new Terminal(words.includes("--json"));
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (outlivesOutput) return;
  // A reader that stops early, such as `head`, is not a failure.
  if (error.code === "EPIPE") process.exit(0);
  terminal.error(error);
  process.exit(exitCodes.other);
});
// A client that is refused makes `serve` write a line, so a closed log must not end it.
process.stderr.on("error", () => {});

try {
  await run(words, terminal);
} catch (error) {
  terminal.error(error);
  process.exitCode = exitCodeOf(error);
}
// A served module may hold timers or sockets of its own.
for (const stream of [process.stdout, process.stderr]) await new Promise((resolve) => stream.write("", resolve));
process.exit();
