import type { Count, Counter } from "../../shared/counter.js";
import { byId, setText } from "../dom.js";
import { count } from "../format.js";
import { onClick, say } from "../notes.js";

export function showCounter(counter: Counter): void {
  const note = byId("counter-note");
  let shown = 0;

  const show = ({ value, by }: Count): void => {
    setText(byId("count"), count(value));
    // Only a new process has a count that nobody has changed.
    const restarted = `It was ${count(shown)}, but the server keeps it only in memory, and has restarted.`;
    say(note, by !== undefined ? `Last changed by ${by}` : shown === 0 ? "Nobody has changed it yet." : restarted);
    shown = value;
  };
  // Its stub class keeps this call, through any restart.
  counter.follow(show).catch(reportError);

  onClick(byId("increase"), note, () => counter.add(1));
  onClick(byId("decrease"), note, () => counter.add(-1));
}
