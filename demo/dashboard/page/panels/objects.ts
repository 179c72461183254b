import { keep, release, type RMIConnection } from "farcall";
import { BATCH, type Widget, type Workshop } from "../../shared/workshop.js";
import { drawChart } from "../chart.js";
import { byId, onClick, say, setText } from "../dom.js";
import type { Feed } from "../feed.js";
import { count } from "../format.js";

export function showObjects(connection: RMIConnection, workshop: Workshop, feed: Feed): void {
  const note = byId("objects-note");
  let widgets: Widget[] = [];

  const hold = (held: Widget[], message: string): void => {
    widgets = held;
    setText(byId("held"), count(held.length));
    byId("release").ariaDisabled = byId("drop").ariaDisabled = String(held.length === 0);
    say(note, message);
  };

  onClick(byId("create"), note, async () => {
    const made = await keep(connection, () => workshop.create(BATCH));
    const serial = await made[BATCH - 1].serial();
    hold([...widgets, ...made], `The newest says that it is number ${count(serial)}.`);
  });

  onClick(byId("release"), note, () => {
    for (const widget of widgets) release(widget);
    hold([], "Released: the server frees them at once.");
  });

  // All it takes is to forget the proxies.
  onClick(byId("drop"), note, () => hold([], "Dropped: freed when the browser collects garbage."));

  drawChart(byId("exports"), feed, { pick: (vitals) => vitals.exports, format: count, least: BATCH, stepped: true });
}
