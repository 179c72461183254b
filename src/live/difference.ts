// Finds the steps that turn one copy of a value into another, in time that is linear in the containers that differ.
import type { PreEncoded } from "../common.js";
import { hashParts } from "./fingerprint.js";
import { isKeyed } from "./parts.js";
import { EDIT, REPLACE, SEEK, type Steps } from "./protocol.js";
import { Node, isSameLeaf, valueOf, type Parts } from "./tree.js";

/** In a list of matches: the new part has no old one. */
const NONE = -1;

function hashOf(node: Node): string {
  const [first] = node.parts;
  const parts = node.kind || typeof first === "number" ? node.parts : (first as PreEncoded).bytes;
  return (node.hash ??= hashParts("", parts, hashOf));
}

/** What an entry is matched by. A row without an id is matched by its content. */
function keyOf(part: unknown): unknown {
  return part instanceof Node ? (part.id ?? hashOf(part)) : part;
}

/** Whether one element may be an edited form of the other, though their keys differ. */
function mayBeEdited(before: unknown, after: unknown): boolean {
  if (typeof before === "string") return typeof after === "string" && after.startsWith(before);
  return before instanceof Node && after instanceof Node && before.id === undefined && after.id === undefined;
}

/** Matches the unchanged rows that have ids, which are the same nodes in both lists. Returns their number. */
function matchSameNodes(before: Parts, after: Parts, matches: Int32Array, used: Uint8Array): number {
  for (let index = 0; index < before.length; index++) {
    const part = before[index];
    if (part instanceof Node) part.position = index;
  }
  let count = 0;
  for (let index = 0; index < after.length; index++) {
    const part = after[index];
    if (!(part instanceof Node) || part.id === undefined) continue;
    const { position } = part;
    if (before[position] !== part || used[position]) continue;
    used[(matches[index] = position)] = 1;
    count++;
  }
  return count;
}

/** For each entry of `after`, the index in `before` of the entry that it comes from. None is used twice. */
function matchEntries(before: Parts, after: Parts, stride: number): Int32Array {
  const used = new Uint8Array(before.length);
  const matches = new Int32Array(after.length / stride).fill(NONE);
  if (stride === 1 && matchSameNodes(before, after, matches, used) === after.length) return matches;

  // The entries with one key form a chain, from the first to the last.
  const first = new Map<unknown, number>();
  const next = new Int32Array(before.length);
  for (let index = before.length - stride; index >= 0; index -= stride) {
    if (used[index]) continue;
    const key = keyOf(before[index]);
    next[index] = first.get(key) ?? NONE;
    first.set(key, index);
  }

  for (let entry = 0, expected = 0; entry < matches.length; entry++) {
    let match = matches[entry];
    if (match === NONE) {
      const key = keyOf(after[entry * stride]);
      match = expected;
      if (used[match] !== 0 || keyOf(before[match]) !== key) {
        for (match = first.get(key) ?? NONE; match !== NONE && used[match];) match = next[match];
        first.set(key, match);
      }
      if (match === NONE) continue;
      used[(matches[entry] = match)] = 1;
    }
    expected = match + stride;
  }
  if (stride === 2) return matches;

  for (let index = 0, expected = 0; index < after.length; index++) {
    if (matches[index] === NONE && used[expected] === 0 && mayBeEdited(before[expected], after[index])) {
      used[(matches[index] = expected)] = 1;
    }
    if (matches[index] !== NONE) expected = matches[index] + 1;
  }
  return matches;
}

/** Writes the steps for one container, and merges those of one kind that follow each other. */
class StepWriter {
  readonly #steps: Steps = [];
  #cursor = 0;
  #kept = 0;
  #inserted: unknown[] | undefined;

  keep(index: number, count: number): void {
    if (count === 0) return;
    this.#seek(index);
    this.#kept += count;
    this.#cursor += count;
    this.#inserted = undefined;
  }

  change(index: number, step: Steps): void {
    this.#seek(index);
    this.#endRun().push(...step);
    this.#cursor++;
  }

  insert(value: unknown): void {
    if (!this.#inserted) this.#endRun().push((this.#inserted = []));
    this.#inserted.push(value);
  }

  /** A last run of kept parts needs no step, if it reaches the end. */
  finish(length: number): Steps {
    this.#seek(length);
    return this.#steps;
  }

  #seek(index: number): void {
    if (index !== this.#cursor) this.#endRun().push(SEEK, (this.#cursor = index));
  }

  /** Returns the steps, ready for the next one. */
  #endRun(): Steps {
    if (this.#kept > 0) this.#steps.push(this.#kept);
    this.#kept = 0;
    this.#inserted = undefined;
    return this.#steps;
  }
}

class Differ {
  readonly #built = new Map<Node, unknown>();
  /** The new nodes that have been compared, each with the old one if the two were equal. */
  readonly #compared = new Map<Node, Node | undefined>();

  steps({ parts: before }: Node, { parts: after, kind }: Node): Steps {
    const stride = isKeyed(kind!) ? 2 : 1;
    const shorter = Math.min(before.length, after.length);
    let head = 0;
    while (head < shorter && Object.is(before[head], after[head])) head++;
    head -= head % stride;
    let tail = 0;
    while (head + tail < shorter && Object.is(before[before.length - 1 - tail], after[after.length - 1 - tail])) tail++;
    tail -= tail % stride;

    const removed = before.slice(head, before.length - tail);
    const added = after.slice(head, after.length - tail);
    // A single part in the place of another needs no keys, which may be costly hashes.
    const matches = removed.length === 1 && added.length === 1 ? [0] : matchEntries(removed, added, stride);
    const writer = new StepWriter();
    writer.keep(0, head);
    added.forEach((part, index) => {
      const match = matches[Math.floor(index / stride)];
      if (match === NONE) return writer.insert(valueOf(part, this.#built));
      const source = head + match + (index % stride);
      const step = this.#step(before[source], part);
      if (step) writer.change(source, step);
      else writer.keep(source, 1);
    });
    writer.keep(before.length - tail, tail);
    return writer.finish(before.length);
  }

  /** Returns nothing if the two are equal. */
  #step(before: unknown, after: unknown): Steps | undefined {
    if (Object.is(before, after)) return undefined;
    if (typeof before === "string" && mayBeEdited(before, after)) return [(after as string).slice(before.length)];
    if (before instanceof Node && after instanceof Node && before.kind === after.kind) {
      if (after.kind ? this.#compared.get(after) === before : isSameLeaf(before.parts, after.parts)) return undefined;
      // An object that occurs again is replaced, since a message holds each object once but would repeat its steps.
      if (after.kind && !this.#compared.has(after)) {
        const steps = this.steps(before, after);
        this.#compared.set(after, steps.length === 0 ? before : undefined);
        return steps.length === 0 ? undefined : [EDIT, steps];
      }
    }
    return [REPLACE, valueOf(after, this.#built)];
  }
}

/** The two must be containers of one kind. */
export function difference(before: Node, after: Node): Steps {
  return new Differ().steps(before, after);
}
