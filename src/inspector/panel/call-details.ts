import type { CallRecord } from "../call-record.js";
import { formatBytes, formatClock, formatDuration } from "../format.js";
import { toText } from "../preview.js";
import type { CallFilter } from "./call-filter.js";
import { sectionsOf, titleOf } from "./call-text.js";
import { box, button, element, searchBox, setText, span } from "./dom.js";
import { Tree } from "./tree.js";

function factsOf(call: CallRecord): string {
  const { incoming, oneWay, startedAt, repliedAt, heldFor, attempts, bytesSent, bytesReceived, args } = call;
  const facts = [
    args
      ? `${incoming ? "Incoming" : "Outgoing"}${oneWay ? ", one-way," : ""} at ${formatClock(startedAt)}`
      : "The call that returned this value is not in the list",
    heldFor > 0 && `held for ${formatDuration(heldFor)}`,
    attempts > 1 && `sent ${attempts} times`,
    args && !oneWay && repliedAt !== undefined && `answered in ${formatDuration(repliedAt - startedAt)}`,
    bytesSent > 0 && `sent about ${formatBytes(bytesSent)}`,
    bytesReceived > 0 && `received about ${formatBytes(bytesReceived)}`,
  ];
  return facts.filter(Boolean).join(" · ");
}

/** The selected call, with its values. */
export class CallDetails {
  readonly node: HTMLElement;
  readonly #title = element("h2", {});
  readonly #status = span("badge");
  readonly #facts = element("p", { className: "facts" });
  readonly #find = searchBox("Find in this call", "Find in this call", () => this.#drawTree());
  readonly #tree = new Tree();
  #call: CallRecord | undefined;
  #filter: CallFilter | undefined;
  #version = -1;

  constructor(onClose: () => void) {
    const copy = button("Copy", () => this.#copy(), "Copies the values as text");
    copy.className = "copy";
    // Only a secure context has a clipboard.
    copy.hidden = !navigator.clipboard;
    const close = Object.assign(button("×", onClose), { className: "icon", ariaLabel: "Close the details" });
    const header = box("bar", this.#title, this.#status, span("gap"), this.#find, copy, close);
    this.node = element(
      "section",
      { className: "details", ariaLabel: "Details", hidden: true },
      header,
      this.#facts,
      this.#tree.node,
    );
  }

  /** The filter's text is looked for in the call, whenever either of the two changes. */
  show(call: CallRecord | undefined, filter: CallFilter, isPaused: boolean): void {
    const isNew = call !== this.#call || filter !== this.#filter;
    this.#call = call;
    this.#filter = filter;
    this.node.hidden = !call;
    if (isNew) {
      this.#find.value = (call && filter.queryFor(call)) ?? "";
      this.#tree.reset();
    }
    if (!call) return this.#tree.show([], "");
    if (!isNew && (isPaused || call.version === this.#version)) return;
    this.#version = call.version;
    this.node.dataset.status = call.status;
    setText(this.#title, titleOf(call).join(""));
    setText(this.#status, call.status);
    setText(this.#facts, factsOf(call));
    this.#drawTree();
  }

  #drawTree(): void {
    this.#tree.show(sectionsOf(this.#call!), this.#find.value.trim().toLowerCase());
  }

  #copy(): Promise<void> {
    const call = this.#call!;
    const lines = [titleOf(call).join(""), factsOf(call), ...sectionsOf(call).map((section) => toText(section))];
    return navigator.clipboard.writeText(lines.join("\n"));
  }
}
