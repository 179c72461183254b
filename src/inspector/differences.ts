// Describes how two snapshots of a live value differ. A part that has not changed is the same object in both.
import { containerKind } from "../addons.js";
import { isObject } from "../base/kinds.js";
import { HIDDEN, isSecret, type Capture } from "./capture.js";
import { toLine, type Preview } from "./preview.js";

const MAX_DIFFERENCES = 50;
const MAX_DEPTH = 32;
const LINE = 100;

/** Stands for the part that only one of the two snapshots has. */
const ABSENT = Symbol("absent");

function idOf(row: unknown): unknown {
  return isObject(row) ? Object.getOwnPropertyDescriptor(row, "id")?.value : undefined;
}

/** The indexes of the rows, from `start` to `end`, that `others` does not have in that range. */
function unmatched(rows: unknown[], others: unknown[], start: number, fromEnd: number): number[] {
  const counts = new Map<unknown, number>();
  for (const row of others.slice(start, others.length - fromEnd)) counts.set(row, (counts.get(row) ?? 0) + 1);
  const indexes: number[] = [];
  for (let index = start; index < rows.length - fromEnd; index++) {
    const count = counts.get(rows[index]);
    if (count) counts.set(rows[index], count - 1);
    else indexes.push(index);
  }
  return indexes;
}

class Comparison {
  readonly found: Preview[] = [];
  omitted = 0;
  readonly #capture: Capture;

  constructor(capture: Capture) {
    this.#capture = capture;
  }

  compare(path: string, before: unknown, after: unknown, depth: number): void {
    if (Object.is(before, after)) return;
    if (this.#omits()) return;
    const kind = isObject(before) && isObject(after) && depth < MAX_DEPTH && containerKind(after);
    if (!kind || kind !== containerKind(before as object)) return this.#replaced(path, before, after);
    if (kind === "Array" || kind === "Set")
      this.#rows(path, [...(before as unknown[])], [...(after as unknown[])], depth);
    else if (kind === "Map")
      this.#entries(path, before as Map<unknown, unknown>, after as Map<unknown, unknown>, depth);
    else
      this.#entries(path, new Map(Object.entries(before as object)), new Map(Object.entries(after as object)), depth);
  }

  /** Whether it has enough already. It then only counts the difference. */
  #omits(): boolean {
    if (this.found.length < MAX_DIFFERENCES) return false;
    this.omitted++;
    return true;
  }

  #add(path: string, kind: Preview["kind"], text: string, parts?: readonly Preview[]): void {
    if (this.#omits()) return;
    this.#capture.used += 4;
    this.found.push({ key: path || "value", kind, text, parts });
  }

  #replaced(path: string, before: unknown, after: unknown): void {
    if (before === ABSENT || after === ABSENT) {
      const part = this.#capture.of(before === ABSENT ? after : before);
      const kind = before === ABSENT ? "added" : "removed";
      return this.#add(path, kind, `${kind} ${toLine([part], LINE)}`, part.parts);
    }
    if (typeof before === "string" && typeof after === "string" && before.length > LINE && after.startsWith(before)) {
      return this.#add(path, "added", `appended ${this.#capture.of(after.slice(before.length)).text}`);
    }
    const parts = [this.#capture.of(before, "before"), this.#capture.of(after, "after")];
    const lines = parts.map((part) => toLine([part], LINE));
    const isWhole = lines.every((line) => line.length <= LINE);
    this.#add(path, "changed", lines.join(" → "), isWhole ? undefined : parts);
  }

  #entries(path: string, before: Map<unknown, unknown>, after: Map<unknown, unknown>, depth: number): void {
    const compare = (key: unknown, old: unknown, fresh: unknown): void => {
      if (Object.is(old, fresh)) return;
      const inner = `${path}${path && "."}${this.#capture.keyText(key)}`;
      if (isSecret(key)) this.#add(inner, "changed", HIDDEN);
      else this.compare(inner, old, fresh, depth + 1);
    };
    for (const [key, value] of after) compare(key, before.has(key) ? before.get(key) : ABSENT, value);
    for (const [key, value] of before) if (!after.has(key)) compare(key, value, ABSENT);
  }

  /** A new row is an edit of the old one with the same `id`; without an `id`, of the old one at the same index. */
  #rows(path: string, before: unknown[], after: unknown[], depth: number): void {
    const shorter = Math.min(before.length, after.length);
    let start = 0;
    let fromEnd = 0;
    while (start < shorter && Object.is(before[start], after[start])) start++;
    while (start + fromEnd < shorter && Object.is(before.at(-1 - fromEnd), after.at(-1 - fromEnd))) fromEnd++;
    const removed = new Set(unmatched(before, after, start, fromEnd));
    const added = unmatched(after, before, start, fromEnd);
    if (removed.size + added.length === 0 && start < shorter) {
      return this.#add(`${path}[${start}…${after.length - fromEnd - 1}]`, "changed", "reordered");
    }

    const byId = new Map([...removed].map((index) => [idOf(before[index]), index]));
    const compare = (index: number, old: unknown, fresh: unknown): void => {
      if (this.#omits()) return;
      const id = idOf(fresh === ABSENT ? old : fresh);
      const name = id === undefined ? index : `${index}, id ${this.#capture.keyText(id)}`;
      this.compare(`${path}[${name}]`, old, fresh, depth + 1);
    };
    for (const index of added) {
      const id = idOf(after[index]);
      const oldIndex = id === undefined ? index : (byId.get(id) ?? -1);
      const isEdit = idOf(before[oldIndex]) === id && removed.delete(oldIndex);
      compare(index, isEdit ? before[oldIndex] : ABSENT, after[index]);
    }
    for (const index of removed) compare(index, before[index], ABSENT);
  }
}

/** Its parts are the differences, each with the path to it as its key. */
export function describeChange(before: unknown, after: unknown, capture: Capture): Preview {
  const comparison = new Comparison(capture);
  comparison.compare("", before, after, 0);
  const { found, omitted } = comparison;
  if (found.length === 0) return { key: "", kind: "note", text: "no difference" };
  const [{ key, kind, text, parts }] = found;
  if (found.length === 1) return { key: "", kind, text: `${key}: ${text}`, parts };
  return {
    key: "",
    kind: "changed",
    text: `${key}: ${text}, and ${found.length + omitted - 1} more`,
    parts: found,
    omitted,
  };
}
