import type { CallRecord } from "../call-record.js";
import { contains, type Preview } from "../preview.js";
import { sectionsOf, titleOf } from "./call-text.js";

const KEYWORD = /^(held|pending|streaming|live|ok|sent|cancelled|failed|incoming|outgoing)$/;

function partsOf(call: CallRecord): Preview[] {
  return sectionsOf(call).flatMap((section) => section.parts ?? []);
}

function hasLabel(call: CallRecord, word: string): boolean {
  const isKeyword = word === call.status || word === (call.incoming ? "incoming" : "outgoing");
  return isKeyword || titleOf(call).join("").toLowerCase().includes(word);
}

/**
 * A word selects calls by name, status or direction; with a "-" before it, it hides them. A word that no call has in its
 * name is looked for in the values, as is any text in quotes.
 */
export class CallFilter {
  readonly #words: string[] = [];
  readonly #phrases: string[] = [];
  readonly #hidden: string[] = [];
  /** The words that have turned out to be labels. They stay so when those calls are dropped. */
  readonly #labels = new Set<string>();
  #results = new WeakMap<CallRecord, [version: number, passes: boolean]>();

  constructor(text: string) {
    for (const [, phrase, hidden, word] of text.toLowerCase().matchAll(/"([^"]*)"?|-(\S*)|(\S+)/g)) {
      if (phrase) this.#phrases.push(phrase);
      else if (hidden) this.#hidden.push(hidden);
      else if (word) this.#words.push(word);
    }
  }

  /** The texts that it looks for in values. */
  get queries(): string[] {
    return [...this.#phrases, ...this.#words.filter((word) => !this.#labels.has(word))];
  }

  /** What to find in one call. Words that follow each other in its values are taken as one text. */
  queryFor(call: CallRecord): string | undefined {
    const { queries } = this;
    const joined = queries.join(" ");
    const hasJoined = queries.length > 1 && partsOf(call).some((part) => contains(part, joined));
    return hasJoined ? joined : queries[0];
  }

  apply(calls: readonly CallRecord[]): CallRecord[] {
    for (const word of this.#words) {
      if (this.#labels.has(word) || !(KEYWORD.test(word) || calls.some((call) => hasLabel(call, word)))) continue;
      this.#labels.add(word);
      this.#results = new WeakMap();
    }
    const { queries } = this;
    const labels = [...this.#labels];
    return calls.filter(
      (call) =>
        labels.every((word) => hasLabel(call, word)) &&
        !this.#hidden.some((word) => hasLabel(call, word)) &&
        (queries.length === 0 || this.#hasValues(call, queries)),
    );
  }

  #hasValues(call: CallRecord, queries: string[]): boolean {
    const known = this.#results.get(call);
    if (known?.[0] === call.version) return known[1];
    const parts = partsOf(call);
    const passes = queries.every((query) => parts.some((part) => contains(part, query)));
    this.#results.set(call, [call.version, passes]);
    return passes;
  }
}
