import { after } from "../base/timers.js";

export interface PageEvents {
  online(): void;
  visible(): void;
  /** The page is closing for good. Returns whether it will do that the browser closes the socket. */
  closing(): boolean;
  /** The page is closing, or going into the back-forward cache, and the program's own listeners have run. */
  left(): void;
  returned(): void;
}

/**
 * Follows the life of the page, if this is one. Returns the function that stops it. The program may save its work in
 * a listener for `pagehide` or `visibilitychange`, which browsers fire in either order and follow with no other task.
 */
export function watchPage(events: PageEvents): (() => void) | undefined {
  if (typeof document === "undefined" || typeof addEventListener === "undefined") return undefined;
  const controller = new AbortController();
  const options = { signal: controller.signal };
  let leaving = false;
  const leave = (): void => {
    if (leaving) events.left();
    leaving = false;
  };
  const onHide = ({ persisted }: PageTransitionEvent): void => {
    leaving = true;
    after(0, leave);
    if (!persisted && events.closing()) return;
    if (document.hidden) leave();
    else addEventListener("visibilitychange", leave, { ...options, once: true });
  };
  const onVisibility = (): void => {
    if (!document.hidden) return events.visible();
    // To the back of the line.
    removeEventListener("pagehide", onHide);
    addEventListener("pagehide", onHide, options);
  };
  addEventListener("online", () => events.online(), options);
  addEventListener("pagehide", onHide, options);
  addEventListener("pageshow", () => (leave(), events.returned()), options);
  document.addEventListener("visibilitychange", onVisibility, options);
  return () => controller.abort();
}
