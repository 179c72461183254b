import { RMIError, connect, release, type Remote } from "farcall";
import type { Gateway } from "../gateway.js";
import type { Counter } from "../instance.js";

declare const GATEWAYS: string[];
const MAX_LINES = 50;

async function showGateway(url: string): Promise<void> {
  const section = document.querySelector("template")!.content.firstElementChild!.cloneNode(true) as HTMLElement;
  document.querySelector("main")!.append(section);
  const part = (name: string): HTMLInputElement => section.querySelector(`[data-part="${name}"]`)!;

  /** Shows what the action returns, or why it failed. */
  async function attempt(action: () => Promise<string> | string): Promise<void> {
    const result = part("result");
    try {
      result.textContent = await action();
      result.className = "";
    } catch (error) {
      result.textContent = `${String(error)}${error instanceof RMIError ? ` (outcome: ${error.outcome})` : ""}`;
      result.className = "failed";
    }
  }
  const onClick = (name: string, action: () => Promise<string> | string): void =>
    part(name).addEventListener("click", () => void attempt(action));

  const connection = await connect<Gateway>(url);
  const gateway = connection.root;
  const workshop = await gateway.workshop();
  part("gateway").textContent = connection.peer.name;
  connection.on("state", (state) => {
    part("gateway").textContent = connection.peer.name + (state === "open" ? "" : ` (${state})`);
  });

  async function showInstance(): Promise<void> {
    part("instance").textContent = await workshop.name().catch(() => "…");
  }

  let counter: Promise<Remote<Counter>> | undefined;
  function hold(next: typeof counter): void {
    counter = next;
    part("release").disabled = part("drop").disabled = !next;
  }
  onClick("count", async () => {
    if (!counter) hold(workshop.counter());
    try {
      return await (await counter!).next();
    } catch (error) {
      hold(undefined);
      throw error;
    }
  });
  onClick("release", async () => {
    release(await counter);
    hold(undefined);
    return "Released in the page. The gateway lets go at its next collection.";
  });
  onClick("drop", () => {
    hold(undefined);
    return "Dropped. The instance will say when it has freed the counter.";
  });
  onClick("drain", () => workshop.drain());
  onClick("crash", () => workshop.crash().then(() => "It survived"));

  part("form").addEventListener("submit", (event) => {
    event.preventDefault();
    void attempt(() => gateway.say(part("text").value).then(() => "Published"));
    part("text").value = "";
  });
  await gateway.watch((line) => {
    part("news").prepend(Object.assign(document.createElement("li"), { textContent: line }));
    part("news").children[MAX_LINES]?.remove();
    void showInstance();
  });
  await showInstance();
}

await Promise.all(GATEWAYS.map(showGateway));
