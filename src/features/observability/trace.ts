// Nothing here is given a handshake or a call's metadata, which is where credentials are sent.
import { RMIConfigurationError, messageOf } from "../../base/errors.js";
import { isObject, isPlain } from "../../base/kinds.js";
import { FOLLOWED_VALUE, PRESENT_VALUE } from "../../base/live-protocol.js";
import { CANCEL, END, ITEM, PART } from "../../link/protocol.js";
import type { CallObserver, ConnectionEvent, ObservedCall, Observer } from "./events.js";
import { preview, summarize } from "./summary.js";

// What each level adds.
/** Changes of state, and errors that have no caller. */
const EVENTS = 1;
/** Calls and streams, and their ends. */
const CALLS = 2;
/** Arguments, results, stream items and live values. */
const VALUES = 3;
/** The protocol's other messages. */
const MESSAGES = 4;

/** From CANCEL on. */
const MESSAGE_NAMES =
  "cancel forget release describe scope item part end credit stop ready closing drained revoke collect".split(" ");

/** Pairs the end of a call with its start, across all connections of the process. */
let lastTraced = 0;

export function checkTraceLevel(level: number): number {
  if (Number.isInteger(level) && level >= 0 && level <= MESSAGES) return level;
  throw new RMIConfigurationError("traceLevel must be a whole number from 0 to 4");
}

export function defaultTraceLevel(): number {
  try {
    return checkTraceLevel(Number(globalThis.process?.env.FARCALL_TRACE ?? 0));
  } catch {
    // Deno throws without permission to read the environment.
    return 0;
  }
}

/** One line, whatever a peer put in the text: no control character reaches the terminal. */
export function printable(text: string): string {
  return text
    .slice(0, 1000)
    .replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
}

/** The rows and fields that a snapshot does not share with the one before. A preview of the whole would miss them. */
function newParts(value: unknown, previous: unknown): unknown {
  if (Array.isArray(value) && Array.isArray(previous)) {
    const known = new Set(previous);
    return value.filter((row) => !known.has(row));
  }
  if (!isObject(value) || !isPlain(value) || !isObject(previous)) return value;
  const before = previous as Record<string, unknown>;
  const changed = Object.entries(value).filter(([key, part]) => part !== before[key]);
  return Object.fromEntries(changed.map(([key, part]) => [key, newParts(part, before[key])]));
}

export class Trace implements Observer {
  level = 0;
  readonly #names: () => [self: string, peer: string];

  constructor(names: () => [self: string, peer: string]) {
    this.#names = names;
  }

  call({ incoming, target, method, args, oneWay }: ObservedCall): CallObserver | undefined {
    if (this.level < CALLS) return undefined;
    // The change of a live value has no field names, by which a secret could be known. What it changed is printed instead.
    const isChange = FOLLOWED_VALUE in Object(target) || (method === "pull" && PRESENT_VALUE in Object(target));
    const hasValues = (): boolean => this.level >= VALUES && !isChange;
    const name = `#${++lastTraced} ${method}`;
    const print = (received: boolean, text: string, failed: boolean, ...values: unknown[]): void => {
      const shown = hasValues() || (failed && this.level >= VALUES) ? values : [];
      this.#print(CALLS, [`${received ? "<-" : "->"} ${name} ${text}`, ...shown.map(preview)].join(" "), failed, shown);
    };
    const list = hasValues() ? preview(args).slice(1, -1) : args.length ? "…" : "";
    const start = `${incoming ? "<-" : "->"} ${name}(${list})${oneWay ? " one-way" : ""}`;
    this.#print(CALLS, start, false, hasValues() ? args : []);
    return {
      ended: (failed, value) => oneWay || print(!incoming, failed ? "threw" : "returned", failed, value),
      stream: ({ kind, received }) => ({
        item: (value) => this.level >= VALUES && print(received, "item", false, value),
        ended: (how, value) =>
          print(received, `${kind} ${how}`, how === "failed", ...(value === undefined ? [] : [value])),
      }),
    };
  }

  event(...[name, detail]: ConnectionEvent): void {
    if (name === "state") this.#print(EVENTS, detail);
    else if (name === "interrupted") this.#print(EVENTS, `${name}: ${detail.message}`);
    else if (name === "connect failed") this.#print(EVENTS, `dialling failed: ${messageOf(detail)}`);
    else if (name === "error") this.#print(EVENTS, `${name}: ${preview(detail)}`, true);
    else if (name === "live value" && this.level >= VALUES) {
      const { value, previous } = detail;
      if (previous !== undefined) this.#print(VALUES, `live change ${preview(newParts(value, previous))}`);
      this.#print(VALUES, `${name} ${preview(value)}`, false, [value]);
    } else if (name === "message" && this.level >= MESSAGES) {
      const [type, ...operands] = detail;
      // The tokens of an item would show the fields that its value hides.
      const shown = type === ITEM || type === PART || type === END ? operands.slice(0, 1) : operands;
      this.#print(MESSAGES, `<- ${MESSAGE_NAMES[(type as number) - CANCEL]} ${preview(shown)}`);
    }
  }

  /** A browser's console also gets copies of the objects among `values`, which it can unfold. */
  #print(level: number, text: string, failed?: boolean, values: readonly unknown[] = []): void {
    if (this.level < level) return;
    const [self, peer] = this.#names();
    const line = `farcall ${printable(`[${self || "self"} | ${peer || "peer"}] ${text}`)}`;
    if (globalThis.process?.versions?.node) return console.error("%s", line);
    const bounds = { width: 10_000, parts: 50_000, depth: 16, text: 1000 };
    const objects = values.filter((value) => typeof value === "object" && value);
    console[failed ? "error" : "log"]("%s", line, ...objects.map((value) => summarize(value, bounds)));
  }
}
