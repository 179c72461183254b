export interface PageEvents {
  online(): void;
  visible(): void;
  /** The page is closing, or going into the back-forward cache. */
  left(): void;
  returned(): void;
}

/** Follows the life of the page, if this is one. Returns the function that stops it. */
export function watchPage(events: PageEvents): (() => void) | undefined {
  if (typeof document === "undefined" || typeof addEventListener === "undefined") return undefined;
  const controller = new AbortController();
  const options = { signal: controller.signal };
  addEventListener("online", () => events.online(), options);
  addEventListener("pagehide", () => events.left(), options);
  addEventListener("pageshow", () => events.returned(), options);
  document.addEventListener(
    "visibilitychange",
    () => document.visibilityState === "visible" && events.visible(),
    options,
  );
  return () => controller.abort();
}
