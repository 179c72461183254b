import { keep, release, type RMIConnection, type RMIVariables } from "farcall";
import { BATCH, type Widget, type Workshop } from "../../shared/workshop.js";
import { drawChart } from "../chart.js";
import { byId, onClick, say, sayError, setText } from "../dom.js";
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
  onClick(byId("drop"), note, () => hold([], "Dropped: the browser is prompted to find them in a moment."));

  drawChart(byId("exports"), feed, { pick: (vitals) => vitals.exports, format: count, least: BATCH, stepped: true });
  showCycle(connection, workshop, feed);
}

/** Keeps neither half: each is held only by the other, across the wire. */
async function makeCycle(scope: RMIVariables): Promise<void> {
  const workshop = (await scope.getRemoteContextVariable("workshop")) as Workshop;
  const knot = await workshop.knot();
  await knot.tie(() => knot);
}

function showCycle(connection: RMIConnection, workshop: Workshop, feed: Feed): void {
  const [button, note] = [byId("cycle"), byId("cycle-note")];
  let scope: RMIVariables | undefined;
  let watching = false;

  const use = (next: RMIVariables | undefined): void => {
    scope?.close();
    scope = next;
    setText(button, scope ? "Close scope" : "Make a cycle");
  };

  const look = async (): Promise<void> => {
    const knots = (await workshop.held()).TiedKnot;
    if (knots) {
      const seconds = Math.round(knots.oldestAge / 1000);
      say(note, `Found in statistics.objects: ${knots.count} TiedKnot, dropped but held for ${seconds} s.`);
    } else if (!scope) {
      watching = false;
      say(note, "Freed with its scope: no TiedKnot is left.", "good");
    }
  };

  onClick(button, note, async () => {
    use(scope ? undefined : connection.newVariables());
    watching = true;
    if (scope) await makeCycle(scope);
    await look();
  });

  feed.history.subscribe(() => {
    if (watching) look().catch((error: unknown) => sayError(note, error));
  });

  connection.on("session", () => {
    use(undefined);
    watching = false;
    say(note, "");
  });
}
