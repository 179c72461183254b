import { parseArgs } from "node:util";
import { messageOf, quote } from "../base/errors.js";
import { UsageError } from "./failure.js";

export const help = `Usage: farcall <command> [options]

  serve <module>                  Serve a module's default export, or else its exported functions
  ping <url>                      Check that a server answers
  describe <url>                  List the methods of a server's root. If the server answers plain JSON,
                                  also show their parameters and descriptions
  call <url> <method> [JSON...]   Call a method, with one JSON value for each argument
  call <url> <chain>              Call a method of a returned object: 'issue(9).comment("hi")'
  shutdown <url>                  Ask a server to close

Options:
  --json              Print one JSON value on each line. Errors are JSON too, on stderr
  --timeout <ms>      How long to wait; not for serve. Default: 10000 to connect, and no limit for a call
  --http-batch        For call: use one HTTP POST in place of a WebSocket. For serve: answer those too
  --openapi           For describe: print the server's OpenAPI document
  -h, --help          Print this help
  -v, --version       Print the version

Options of serve:
  --port <port>       The port to listen on; 0 picks a free one. Default: 8456
  --host <address>    The address to listen on. Default: 127.0.0.1
  --path <path>       The only path to serve. Default: every path
  --origin <origin>   The origin of a web page that may connect; repeat it for more. Default: pages on localhost
  --profile <name>    "public" if untrusted clients can reach the server, or "trusted". Default: trusted
  --http-json         Also answer POST <path>/<method> with plain JSON, and GET <path>/openapi.json
  --allow-shutdown    Let clients ask the server to close

Environment:
  FARCALL_AUTH        The credentials, as text. serve requires the same text from its clients
  FARCALL_AUTH_JSON   The credentials, as JSON. Not for serve

Exit codes: 0 done, 1 the method threw, 2 wrong usage, 3 no connection, 4 refused, 5 timed out, 6 any other failure`;

const options = {
  json: { type: "boolean" },
  timeout: { type: "string" },
  "http-batch": { type: "boolean" },
  "http-json": { type: "boolean" },
  openapi: { type: "boolean" },
  help: { type: "boolean", short: "h" },
  version: { type: "boolean", short: "v" },
  port: { type: "string" },
  host: { type: "string" },
  path: { type: "string" },
  origin: { type: "string", multiple: true },
  profile: { type: "string" },
  "allow-shutdown": { type: "boolean" },
} as const;

export type Options = ReturnType<typeof parseArgs<{ options: typeof options }>>["values"];

export function readCommandLine(words: string[]): { values: Options; positionals: string[] } {
  // A negative number is an argument, not an option. A leading space hides its sign from the parser, and JSON allows it.
  const args = words.map((word) => (/^-\d/.test(word) ? ` ${word}` : word));
  try {
    return parseArgs({ args, options, allowPositionals: true });
  } catch (error) {
    throw new UsageError(`${messageOf(error).split(/\.\s/)[0]}. See farcall --help`);
  }
}

export function wholeNumber(option: string, text: string, least: number, most: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new UsageError(`--${option} takes a whole number from ${least} to ${most}, not ${quote(text.trim())}`);
}

export function readArgument(text: string, index: number): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new UsageError(`Argument ${index + 1} is not JSON. Put a string in two pairs of quotes: '"text"'`);
  }
}

/** Credentials never come from the command line, which other users and the shell's history can read. */
export function readCredentials(): unknown {
  const { FARCALL_AUTH: text, FARCALL_AUTH_JSON: json } = process.env;
  if (json === undefined) return text;
  if (text !== undefined) throw new UsageError("Set FARCALL_AUTH or FARCALL_AUTH_JSON, not both");
  try {
    return JSON.parse(json);
  } catch {
    // The parser's message would quote the secret.
    throw new UsageError("FARCALL_AUTH_JSON is not JSON");
  }
}
