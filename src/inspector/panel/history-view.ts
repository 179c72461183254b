// The "Connection" tab: its figures, and its history.
import { formatBytes, formatClock, formatCount, shorten } from "../format.js";
import type { HistoryEntry } from "../history.js";
import type { Recorder } from "../recorder.js";
import { box, element, rowsIn, setText, span } from "./dom.js";

export function createHistoryView({ connection, history }: Recorder): { node: HTMLElement; draw(): void } {
  const figures = element("dl", { className: "figures" });
  const list = element("ol", { className: "history", ariaLabel: "History, newest first" });

  const showFigures = rowsIn<[name: string, value: string]>(figures, () => {
    const [term, definition] = [element("dt", {}), element("dd", {})];
    return [box("", term, definition), ([name, value]) => (setText(term, name), setText(definition, value))];
  });
  const showEntries = rowsIn<HistoryEntry>(list, () => {
    const [clock, name, text] = [span("clock"), span("event"), span("note")];
    const row = element("li", {}, clock, name, text);
    const update = ({ time, tone, title, detail, count }: HistoryEntry): void => {
      row.dataset.tone = tone;
      setText(clock, formatClock(time));
      setText(name, count > 1 ? `${title} ×${formatCount(count)}` : title);
      setText(text, detail);
    };
    return [row, update];
  });

  const draw = (): void => {
    const { bytesSent, bytesReceived, bufferedBytes, pendingCalls } = connection.statistics;
    const { name, version = "" } = connection.peer;
    showFigures([
      ["Peer", shorten([name, version && `version ${version}`].filter(Boolean).join(", "), 120) || "(no name)"],
      ["Sent", formatBytes(bytesSent)],
      ["Received", formatBytes(bytesReceived)],
      ["In the send buffer", formatBytes(bufferedBytes)],
      ["Calls waiting", formatCount(pendingCalls)],
    ]);
    showEntries(history.entries.toReversed());
  };
  return {
    node: element(
      "div",
      { className: "connection", tabIndex: 0, role: "group", ariaLabel: "Connection" },
      figures,
      list,
    ),
    draw,
  };
}
