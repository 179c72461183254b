import { keep, release, type RMIConnection, type RMIVariables } from "farcall";
import { BATCH, type Widget, type Workshop } from "../../shared/workshop.js";
import { drawChart } from "../chart.js";
import { byId, element, setText } from "../dom.js";
import type { Feed } from "../feed.js";
import { count, decimal } from "../format.js";
import { onClick, say, sayError } from "../notes.js";

export function showObjects(connection: RMIConnection, workshop: Workshop, feed: Feed): void {
  const note = byId("objects-note");
  let widgets: Widget[] = [];
  let stopWaiting = (): void => {};

  const hold = (held: Widget[], message: string): void => {
    stopWaiting();
    widgets = held;
    setText(byId("held"), count(held.length));
    byId("release").ariaDisabled = byId("drop").ariaDisabled = String(held.length === 0);
    say(note, message);
  };

  onClick(byId("create"), note, async () => {
    const made = await keep(connection, () => workshop.create(BATCH));
    const serial = await made[BATCH - 1].serial();
    hold([...widgets, ...made], `The last object answered with its number, ${count(serial)}.`);
  });

  onClick(byId("release"), note, () => {
    for (const widget of widgets) release(widget);
    hold([], "Released: the server frees them at once.");
  });

  // All it takes is to forget the proxies.
  onClick(byId("drop"), note, () => {
    const dropped = widgets;
    hold([], "");
    stopWaiting = showCollection(dropped, note);
  });

  drawChart(byId("exports"), feed, { pick: (vitals) => vitals.exports, format: count, least: BATCH, stepped: true });
  showCycle(connection, workshop, feed);
}

/** Shows the time until the garbage collector has found all the objects. Returns the function that stops showing it. */
function showCollection(dropped: object[], note: HTMLElement): () => void {
  const start = performance.now();
  const seconds = (): number => (performance.now() - start) / 1000;
  let left = dropped.length;
  const clock = element("span", { ariaHidden: "true" });
  const timer = setInterval(() => setText(clock, ` Waited ${count(seconds())} s.`), 250);
  const token = {};
  const registry = new FinalizationRegistry(() => {
    if (--left > 0) return;
    clearInterval(timer);
    say(note, `The garbage collector found them after ${decimal(seconds())} s, and the server freed them.`, "good");
  });
  for (const object of dropped) registry.register(object, undefined, token);
  say(note, "Dropped. They are freed when this browser collects garbage, which takes longer on a busy machine.");
  note.append(clock);
  return () => {
    clearInterval(timer);
    registry.unregister(token);
  };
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
