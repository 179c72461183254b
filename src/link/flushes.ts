// When a link's frame leaves: in a microtask, never on a timer, which would cost latency, and stall in a hidden tab.
import { soon } from "../base/timers.js";

let gathered: (() => void)[] | undefined;

export function flushSoon(flush: () => void): void {
  if (gathered) gathered.push(flush);
  else soon(flush);
}

/** For sending to many links: their flushes share one microtask. */
export function flushingTogether(send: () => void): void {
  if (gathered) return send();
  const flushes: (() => void)[] = (gathered = []);
  try {
    send();
  } finally {
    gathered = undefined;
    if (flushes.length > 0) soon(() => flushes.forEach((flush) => flush()));
  }
}
