const whole = /* @__PURE__ */ new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export function formatCount(value: number): string {
  // Intl is slow, and most numbers here are small.
  return value < 1000 ? String(Math.round(value)) : whole.format(value);
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${formatCount(count)} ${count === 1 ? one : many}`;
}

function decimal(value: number): string {
  return value < 100 ? value.toFixed(1) : formatCount(value);
}

export function formatBytes(bytes: number): string {
  if (bytes < 1e3) return `${formatCount(bytes)} B`;
  return bytes < 1e6 ? `${decimal(bytes / 1e3)} kB` : `${decimal(bytes / 1e6)} MB`;
}

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${decimal(ms)} ms`;
  return ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${formatCount(ms / 60_000)} min`;
}

/** The time of day, for a value of `performance.now()`. */
export function formatClock(time: number): string {
  const date = new Date(performance.timeOrigin + time);
  return `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
}

/** Cuts a text short. The result is a copy, because a slice would keep the whole text in memory. */
export function shorten(text: string, length: number): string {
  return text.length > length ? `${Array.from(text.slice(0, length)).join("")}…` : text;
}
