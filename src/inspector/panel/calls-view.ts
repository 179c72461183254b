// The "Calls" tab: the filter, the list, and the details of the selected call.
import type { CallLog } from "../call-log.js";
import type { CallRecord } from "../call-record.js";
import { formatCount, plural } from "../format.js";
import { CallDetails } from "./call-details.js";
import { CallList } from "./call-list.js";
import { CallFilter } from "./call-filter.js";
import { box, button, searchBox, setText, span } from "./dom.js";

export class CallsView {
  readonly node: HTMLElement;
  readonly #log: CallLog<CallRecord>;
  readonly #list = new CallList((call) => this.#select(call));
  readonly #details = new CallDetails(() => this.#closeDetails());
  readonly #search = searchBox("Filter", "Filter by name, status or value", () => this.#applyFilter());
  readonly #pause = button("Pause", () => this.#togglePause(), "Holds the list still. Recording continues");
  readonly #summary = span("summary");
  #filter = new CallFilter("");
  /** While it is paused: the calls that it had then, and how many there had been. */
  #paused: { calls: CallRecord[]; total: number } | undefined;

  constructor(log: CallLog<CallRecord>) {
    this.#log = log;
    this.#search.title = 'A word such as -ping hides calls. "Text in quotes" is looked for in values only';
    const clear = button("Clear", () => this.#clear(), "Removes the calls that have ended");
    const tools = box("bar", this.#search, this.#pause, clear, this.#summary);
    this.node = box("split", box("master", tools, this.#list.node), this.#details.node);
    this.node.onkeydown = ({ key, target }) => {
      // In a search box, Escape clears the text first.
      if (key === "Escape" && log.selected && !(target as HTMLInputElement).value) this.#closeDetails();
    };
  }

  draw(): void {
    const { selected, total, failures, calls: latest } = this.#log;
    const all = this.#paused?.calls ?? latest;
    const calls = this.#filter.apply(all);
    this.#details.show(selected, this.#filter, this.#paused !== undefined);
    this.#list.show(
      calls,
      selected,
      all.length > 0 ? "No call matches the filter." : "Calls appear here as they are made.",
    );
    const facts = [
      calls.length < total ? `${formatCount(calls.length)} of ${plural(total, "call")}` : plural(total, "call"),
      failures > 0 && `${formatCount(failures)} failed`,
      this.#paused && `${formatCount(total - this.#paused.total)} since the pause`,
    ];
    setText(this.#summary, facts.filter(Boolean).join(" · "));
  }

  /** Selects a call even if the filter or a pause hides it. */
  reveal(call: CallRecord): void {
    if (this.#paused?.calls.includes(call) === false) this.#togglePause();
    if (this.#filter.apply([call]).length === 0) this.#filter = new CallFilter((this.#search.value = ""));
    this.#select(call);
    this.#list.scroller.focus();
  }

  #select(call: CallRecord | undefined): void {
    this.#log.selected = call;
    this.#list.isFollowing = !call;
    this.draw();
  }

  #closeDetails(): void {
    this.#select(undefined);
    this.#list.scroller.focus();
  }

  #applyFilter(): void {
    this.#filter = new CallFilter(this.#search.value);
    this.#list.isFollowing = true;
    this.draw();
    this.#list.isFollowing = !this.#log.selected;
  }

  #togglePause(): void {
    const { calls, total } = this.#log;
    this.#paused = this.#paused ? undefined : { calls: [...calls], total };
    this.#pause.className = this.#paused ? "primary" : "";
    setText(this.#pause, this.#paused ? "Continue" : "Pause");
    this.draw();
  }

  #clear(): void {
    this.#log.clear();
    if (this.#paused) this.#paused.calls = [...this.#log.calls];
    this.#select(undefined);
  }
}
