// The list of calls. Only the rows in sight are in the document.
import type { CallRecord } from "../call-record.js";
import { formatBytes, formatDuration } from "../format.js";
import { toLine } from "../preview.js";
import { outcomeOf, titleOf } from "./call-text.js";
import { box, element, moveInList, rowsIn, setText, span } from "./dom.js";

/** In pixels. */
export const ROW_HEIGHT = 28;

export class CallList {
  readonly #rows = box("rows");
  readonly #space = box("space", this.#rows);
  readonly scroller = element(
    "div",
    { className: "scroller", role: "listbox", ariaLabel: "Calls", tabIndex: 0 },
    this.#space,
  );
  readonly #empty = element("p", { className: "empty" });
  readonly node = box(
    "calls",
    box(
      "call columns",
      span(""),
      span("", "Call"),
      span("outcome", "Result"),
      span("", "Status"),
      span("size", "Size"),
      span("time", "Time"),
    ),
    this.scroller,
    this.#empty,
  );
  /** Whether it scrolls to each new call. It stops when the user scrolls up or selects a call. */
  isFollowing = true;
  readonly #showRows = rowsIn<CallRecord>(this.#rows, () => this.#createRow());
  readonly #onSelect: (call: CallRecord) => void;
  #calls: readonly CallRecord[] = [];
  #selected: CallRecord | undefined;
  #first = 0;
  /** Where it last scrolled to itself. Any other position is the user's. */
  #scrollTop = 0;

  constructor(onSelect: (call: CallRecord) => void) {
    this.#onSelect = onSelect;
    this.scroller.onscroll = () => {
      const { scrollTop, scrollHeight, clientHeight } = this.scroller;
      if (scrollTop === this.#scrollTop) return;
      this.isFollowing = !this.#selected && scrollTop + clientHeight > scrollHeight - ROW_HEIGHT / 2;
      this.#scrollTop = scrollTop;
      this.#draw();
    };
    this.scroller.onkeydown = (event) => {
      const calls = this.#calls;
      const index = calls.indexOf(this.#selected!);
      const target = moveInList(event.key, index < 0 ? calls.length : index, calls.length);
      if (target === undefined) return;
      event.preventDefault();
      this.#onSelect(calls[target]);
    };
  }

  show(calls: readonly CallRecord[], selected: CallRecord | undefined, emptyText: string): void {
    const { scroller } = this;
    const { scrollTop, clientHeight } = scroller;
    // The user may have scrolled since the last "scroll" event.
    if (scrollTop < this.#scrollTop - ROW_HEIGHT && scrollTop + clientHeight < scroller.scrollHeight - ROW_HEIGHT)
      this.isFollowing = false;
    const topId = this.#calls[Math.floor(scrollTop / ROW_HEIGHT)]?.id ?? 0;
    // When older calls are dropped, the rows in sight stay where they are.
    let top =
      Math.max(
        0,
        calls.findIndex(({ id }) => id >= topId),
      ) *
        ROW_HEIGHT +
      (scrollTop % ROW_HEIGHT);
    const selectedTop = selected === this.#selected ? -1 : calls.indexOf(selected!) * ROW_HEIGHT;
    if (this.isFollowing) top = calls.length * ROW_HEIGHT;
    else if (selectedTop >= 0) top = Math.min(selectedTop, Math.max(top, selectedTop + ROW_HEIGHT - clientHeight));
    this.#calls = calls;
    this.#selected = selected;
    this.#space.style.height = `${calls.length * ROW_HEIGHT}px`;
    if (top !== scrollTop) scroller.scrollTop = top;
    this.#scrollTop = scroller.scrollTop;
    setText(this.#empty, calls.length === 0 ? emptyText : "");
    this.#draw();
  }

  #draw(): void {
    this.#first = Math.floor(this.#scrollTop / ROW_HEIGHT);
    const shown = this.#calls.slice(this.#first, this.#first + Math.ceil(this.scroller.clientHeight / ROW_HEIGHT) + 1);
    this.#rows.style.top = `${this.#first * ROW_HEIGHT}px`;
    this.#showRows(shown);
    if (shown.includes(this.#selected!))
      this.scroller.setAttribute("aria-activedescendant", `call-${this.#selected!.id}`);
    else this.scroller.removeAttribute("aria-activedescendant");
  }

  #createRow(): [HTMLElement, (call: CallRecord, index: number) => void] {
    const [arrow, service, method, args, outcome, status, size, time] = [
      "arrow",
      "note",
      "method",
      "note",
      "outcome",
      "badge",
      "size",
      "time",
    ].map((name) => span(name));
    const node = element(
      "div",
      { className: "call", role: "option" },
      arrow,
      span("name", service, method, args),
      outcome,
      span("", status),
      size,
      time,
    );
    let shown: CallRecord;
    let version = -1;
    // In a busy list, the row may show another call by the time of the click.
    node.onpointerdown = ({ pointerType }) => pointerType === "mouse" && this.#onSelect(shown);
    node.onclick = (event) => (event as PointerEvent).pointerType !== "mouse" && this.#onSelect(shown);
    const update = (call: CallRecord, index: number): void => {
      node.ariaSelected = String(call === this.#selected);
      node.ariaPosInSet = String(this.#first + index + 1);
      node.ariaSetSize = String(this.#calls.length);
      setText(time, formatDuration(call.duration));
      setText(size, formatBytes(call.bytesSent + call.bytesReceived));
      if (call === shown && call.version === version) return;
      [shown, version] = [call, call.version];
      const [prefix, name] = titleOf(call);
      node.id = `call-${call.id}`;
      node.dataset.status = call.status;
      arrow.dataset.direction = arrow.title = call.incoming ? "incoming" : "outgoing";
      setText(arrow, call.incoming ? "←" : "→");
      setText(service, prefix);
      setText(method, name);
      setText(args, call.args ? `(${toLine(call.args.parts ?? [], 120)})` : "");
      setText(outcome, outcomeOf(call));
      setText(status, call.status);
    };
    return [node, update];
  }
}
