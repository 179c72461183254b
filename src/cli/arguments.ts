import { parseArgs } from "node:util";
import { messageOf, quote } from "../base/errors.js";
import { UsageError } from "./failure.js";

export const help = `Usage: farcall <command> [options]

  serve <module>                  Serve a module's default export, or else its functions
  ping <url>                      Check that a server answers
  describe <url>                  List the methods of a server's root
  call <url> <method> [JSON...]   Call one of them, with one JSON value for each argument
  shutdown <url>                  Ask a server to close

Options:
  --json              Print one JSON value a line; errors too, on stderr
  --timeout <ms>      Not for serve. Default: 10000 to connect, and no limit for a call
  --http-batch        For call: use one HTTP POST and no socket. For serve: answer those too
  -h, --help          Print this
  -v, --version       Print the version

Options of serve:
  --port <port>       0 picks a free one. Default: 8456
  --host <address>    Default: 127.0.0.1
  --path <path>       The only path to serve. Default: every path
  --origin <origin>   A page that may connect; repeat it for more. Default: pages on loopback
  --profile <name>    public if strangers can reach it, or trusted. Default: trusted
  --allow-shutdown    Let clients ask the server to close

Environment:
  FARCALL_AUTH        Credentials, as text. serve demands them of its clients
  FARCALL_AUTH_JSON   Credentials, as JSON. Not for serve

Exit codes: 0 done, 1 the method threw, 2 wrong usage, 3 no connection, 4 refused, 5 timed out, 6 any other failure`;

const options = {
  json: { type: "boolean" },
  timeout: { type: "string" },
  "http-batch": { type: "boolean" },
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
  // A negative number is an argument, not an option. JSON allows the space that hides its sign.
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
    throw new UsageError(`Argument ${index + 1} is not JSON. A string needs quotes that survive the shell: '"text"'`);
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
