// The frame of the inspector: its tabs and buttons, and the timer that draws the tab in sight.
import { cutSocket } from "../../addons.js";
import type { CallRecord } from "../call-record.js";
import { formatCount } from "../format.js";
import type { Recorder } from "../recorder.js";
import { CallsView } from "./calls-view.js";
import { box, button, element, setText, span } from "./dom.js";
import { createHistoryView } from "./history-view.js";
import { createObjectsView } from "./objects-view.js";
import { createResizer } from "./resizer.js";
import { STYLES } from "./styles.js";

/** The milliseconds between two drawings, while something changes; and while only ages do. */
const BUSY_INTERVAL = 150;
const IDLE_INTERVAL = 1000;
/** After a slow drawing it waits so many times as long, which leaves the page most of its time. */
const REST = 10;

const STATES = { open: "Connected", reconnecting: "Reconnecting", closing: "Closing", closed: "Closed" };

interface Tab {
  readonly button: HTMLElement;
  readonly count: HTMLElement;
  readonly view: { readonly node: HTMLElement; draw(): void };
}

class Panel {
  readonly node: HTMLElement;
  /** The button that brings a minimized panel back. */
  readonly opener = Object.assign(
    button("farcall", () => this.#minimize(false)),
    { className: "opener", hidden: true, ariaLabel: "Show the farcall inspector" },
  );
  readonly #recorder: Recorder;
  readonly #calls: CallsView;
  readonly #tabs: Tab[];
  readonly #body = element("div", { className: "body", role: "tabpanel" });
  readonly #state = element("span", { className: "badge state", role: "status" });
  readonly #cut = button("Cut the socket", () => this.#cutSocket(), "Breaks the socket, as a bad network does");
  /** Lengthens the page by the height of a docked panel, so that its end can be scrolled into view. */
  readonly spacer = box("spacer");
  #tab: Tab;

  constructor(recorder: Recorder, isDocked: boolean) {
    this.#recorder = recorder;
    this.#calls = new CallsView(recorder.log);
    this.#tabs = [
      this.#createTab("Calls", this.#calls),
      this.#createTab(
        "Objects",
        createObjectsView(recorder, (call) => this.#reveal(call)),
      ),
      this.#createTab("Connection", createHistoryView(recorder)),
    ];
    const tabList = element("div", { className: "tabs", role: "tablist" }, ...this.#tabs.map((tab) => tab.button));
    tabList.onkeydown = ({ key }) => {
      if (key !== "ArrowLeft" && key !== "ArrowRight") return;
      const index = this.#tabs.indexOf(this.#tab) + (key === "ArrowLeft" ? -1 : 1);
      this.#open(this.#tabs.at(index % this.#tabs.length)!);
      this.#tab.button.focus();
    };
    const header = element("header", {}, span("brand", "farcall"), tabList, box("actions", this.#state, this.#cut));
    this.node = element(
      "section",
      { className: isDocked ? "panel docked" : "panel", ariaLabel: "farcall inspector" },
      header,
      this.#body,
    );
    if (isDocked) {
      const minimize = Object.assign(
        button("–", () => this.#minimize(true)),
        { className: "icon", ariaLabel: "Minimize" },
      );
      header.append(minimize);
      this.node.append(createResizer(this.node, this.spacer));
    }
    this.#open((this.#tab = this.#tabs[0]));
  }

  draw(): void {
    const { connection, log } = this.#recorder;
    const { state } = connection;
    this.opener.dataset.state = this.#state.dataset.state = state;
    if (this.node.hidden) return;
    const { imports, exports } = connection.statistics;
    const [calls, objects] = this.#tabs;
    setText(calls.count, formatCount(log.total));
    setText(objects.count, formatCount(imports + exports));
    setText(this.#state, STATES[state]);
    this.#cut.ariaDisabled = String(state !== "open");
    this.#tab.view.draw();
  }

  #createTab(name: string, view: Tab["view"]): Tab {
    const count = span("count");
    const tab: Tab = {
      view,
      count,
      button: element("button", { type: "button", role: "tab", onclick: () => this.#open(tab) }, name, count),
    };
    view.node.hidden = true;
    this.#body.append(view.node);
    return tab;
  }

  #open(tab: Tab): void {
    this.#tab = tab;
    for (const other of this.#tabs) {
      other.button.ariaSelected = String(other === tab);
      other.button.tabIndex = other === tab ? 0 : -1;
      other.view.node.hidden = other !== tab;
    }
    this.draw();
  }

  #reveal(call: CallRecord): void {
    this.#open(this.#tabs[0]);
    this.#calls.reveal(call);
  }

  #cutSocket(): void {
    const { connection } = this.#recorder;
    if (connection.state === "open") cutSocket(connection, "the inspector cut the socket");
    this.draw();
  }

  #minimize(isMinimized: boolean): void {
    this.node.hidden = isMinimized;
    this.opener.hidden = !isMinimized;
    (isMinimized ? this.opener : this.#tab.button).focus();
    this.draw();
  }
}

/** Returns the function that removes it. */
export function showPanel(recorder: Recorder, container: ParentNode | undefined): () => void {
  const host = document.createElement("farcall-inspector");
  const root = host.attachShadow({ mode: "open" });
  // A Content Security Policy forbids a <style> element, but not a style sheet that a script has constructed.
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLES);
  root.adoptedStyleSheets = [sheet];
  const panel = new Panel(recorder, !container);
  root.append(panel.node, panel.spacer, panel.opener);
  // The page cannot see that a key was typed into a field in here, and would take it for one of its shortcuts.
  for (const type of ["keydown", "keypress", "keyup"]) root.addEventListener(type, (event) => event.stopPropagation());
  (container ?? document.body ?? document.documentElement).append(host);

  let timer: ReturnType<typeof setTimeout>;
  let drawnVersion = -1;
  let drawnAt = 0;
  const tick = (): void => {
    const start = performance.now();
    if (recorder.log.version !== drawnVersion || start - drawnAt >= IDLE_INTERVAL) {
      [drawnVersion, drawnAt] = [recorder.log.version, start];
      panel.draw();
    }
    timer = setTimeout(tick, Math.min(IDLE_INTERVAL * 3, Math.max(BUSY_INTERVAL, REST * (performance.now() - start))));
  };
  tick();
  const sizes = new ResizeObserver(() => (drawnVersion = -1));
  sizes.observe(panel.node);

  return () => {
    clearTimeout(timer);
    sizes.disconnect();
    host.remove();
  };
}
