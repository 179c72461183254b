import type { Count, Counter } from "../../shared/counter.js";
import { byId, onClick, say, setText } from "../dom.js";
import { count } from "../format.js";

export function showCounter(counter: Counter): void {
  const note = byId("counter-note");

  const show = ({ value, by }: Count): void => {
    setText(byId("count"), count(value));
    say(note, by === undefined ? "Nobody has changed it yet." : `Last changed by ${by}`);
  };
  // Its stub class keeps this call, through any restart.
  counter.follow(show).catch(reportError);

  onClick(byId("increase"), note, () => counter.add(1));
  onClick(byId("decrease"), note, () => counter.add(-1));
}
