// What has happened to the connection itself.
import type { ConnectionEvent } from "../addons.js";
import { Capture } from "./capture.js";
import { formatDuration, plural } from "./format.js";
import { toLine } from "./preview.js";

export type Tone = "plain" | "good" | "warning" | "bad";

export interface HistoryEntry {
  readonly time: number;
  readonly tone: Tone;
  readonly title: string;
  detail: string;
  /** How often it happened in a row. */
  count: number;
}

interface Outage {
  readonly since: number;
  /** The entry for the calls that wait for the connection, with their number and their first methods. */
  held?: HistoryEntry;
  calls: number;
  readonly methods: Set<string>;
}

const MAX_ENTRIES = 200;
const ENDING = "Session is ending";

function describe(value: unknown): string {
  return toLine([new Capture(8).of(value)], 400);
}

export class History {
  /** Oldest first. */
  readonly entries: HistoryEntry[] = [];
  #outage: Outage | undefined;

  add(tone: Tone, title: string, detail = ""): HistoryEntry {
    const last = this.entries.at(-1);
    if (last?.title === title && last.detail === detail) return (last.count++, last);
    const entry = { time: performance.now(), tone, title, detail, count: 1 };
    if (this.entries.push(entry) > MAX_ENTRIES) this.entries.shift();
    return entry;
  }

  event(...[name, detail]: ConnectionEvent): void {
    // Every loss is announced first. Only an announcement that stands alone, as in a deploy, tells something new.
    if (name === "lost" && this.entries.at(-1)?.title === ENDING) this.entries.pop();
    if (name === "state" && detail === "reconnecting") this.#startOutage();
    else if (name === "state" && detail === "closing") this.add("plain", "Closing");
    else if (name === "interrupted") this.add("warning", "Socket broke", describe(detail));
    else if (name === "connect failed") this.add("warning", "Could not connect", describe(detail));
    else if (name === "lost") this.add("bad", "Session lost", describe(detail));
    else if (name === "stale") this.add("warning", ENDING, "The connection will need a new session.");
    else if (name === "resumed") this.add("good", "Resumed", `The same session goes on${this.#endOutage()}.`);
    else if (name === "session") this.add("good", "New session", `It has replaced the old one${this.#endOutage()}.`);
    else if (name === "version") this.add("plain", "New version", `The peer states ${describe(detail)}.`);
    else if (name === "error") this.#addError(detail);
    else if (name === "close") this.add(detail ? "bad" : "plain", "Closed", detail ? describe(detail) : "");
  }

  /** A call has started while the connection is down. */
  held(method: string): void {
    const outage = this.#startOutage();
    if (outage.methods.size < 8) outage.methods.add(method);
    outage.held ??= this.add("warning", "Calls held");
    outage.held.detail = `${plural(++outage.calls, "call")} waited for the connection: ${[...outage.methods].join(", ")}`;
  }

  /** The cause of a lost session or of a refusal is also reported as an error, which would show it twice. */
  #addError(error: unknown): void {
    const text = describe(error);
    const last = this.entries.at(-1);
    const isRepeat = last?.title !== "Error" && last?.detail.endsWith(text.replace(/^\w+: /, ""));
    if (!isRepeat) this.add("bad", "Error", text);
  }

  #startOutage(): Outage {
    return (this.#outage ??= { since: performance.now(), calls: 0, methods: new Set() });
  }

  #endOutage(): string {
    const since = this.#outage?.since;
    this.#outage = undefined;
    return since === undefined ? "" : `, after ${formatDuration(performance.now() - since)}`;
  }
}
