import { element } from "./dom.js";

const LEAST_HEIGHT = 160;
const KEY_STEP = 40;

/** The top edge of a docked panel, which changes its height when it is dragged or gets an arrow key. */
export function createResizer(panel: HTMLElement, spacer: HTMLElement): HTMLElement {
  const edge = element("div", {
    className: "resizer",
    role: "separator",
    ariaLabel: "Height of the inspector",
    tabIndex: 0,
  });
  const resize = (height: number): void => {
    const bounded = Math.max(LEAST_HEIGHT, Math.min(height, innerHeight));
    for (const node of [panel, spacer]) node.style.setProperty("--height", `${bounded}px`);
    edge.ariaValueNow = String(Math.round((100 * bounded) / innerHeight));
  };
  edge.ariaValueNow = "45";
  edge.onpointerdown = (event) => {
    event.preventDefault();
    edge.setPointerCapture(event.pointerId);
  };
  edge.onpointermove = ({ pointerId, clientY }) => {
    if (edge.hasPointerCapture(pointerId)) resize(innerHeight - clientY);
  };
  edge.onkeydown = (event) => {
    if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
    event.preventDefault();
    resize(panel.offsetHeight + (event.key === "ArrowUp" ? KEY_STEP : -KEY_STEP));
  };
  return edge;
}
