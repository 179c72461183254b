// A call in words: for its row and for its details.
import type { CallRecord, Feed } from "../call-record.js";
import { Capture } from "../capture.js";
import { formatCount, formatDuration, plural } from "../format.js";
import { toLine, type Preview } from "../preview.js";

/** A followed value is in the page's memory anyway, so all of it can be searched, up to so many parts. */
const MAX_LIVE_PARTS = 1_000_000;

/** A callback has no method, so the function's own name stands for it, unless a minifier has chosen that. */
export function titleOf({ method, service }: CallRecord): [prefix: string, name: string] {
  if (method === "(function)") return service && service.length > 2 ? ["callback ", service] : ["", "callback"];
  return [service ? `${service.split(".").at(-1)}.` : "", method];
}

function countOf({ kind, count }: Feed): string {
  return kind === "live" ? plural(count, "update") : plural(count, "item");
}

export function outcomeOf({ error, result, feeds, oneWay }: CallRecord): string {
  if (error) return toLine([error], 120);
  const feed = feeds?.findLast(({ kind }) => kind !== "promise");
  if (!feed) return result && !oneWay ? toLine([result], 120) : "";
  const last = feed.items.at(feed.items.length - 1);
  return `${countOf(feed)}${last ? ` · ${toLine([last.preview], 120)}` : ""}`;
}

/** A section shows the parts of a container directly, and any other value as its only part. */
function section(key: string, preview: Preview): Preview {
  const { kind, text, parts, omitted } = preview;
  const isContainer = (kind === "list" || kind === "record") && (parts!.length > 0 || omitted);
  return isContainer
    ? { key, kind: "section", text, parts, omitted }
    : { key, kind: "section", text: "", parts: [preview] };
}

/** The preview of the present value of each live value, with the number of updates that it reflects. */
const presentValues = new WeakMap<Feed, [count: number, preview: WeakRef<Preview>]>();

function presentValueOf(feed: Feed): Preview {
  const [count, cached] = presentValues.get(feed) ?? [];
  const preview = (count === feed.count && cached?.deref()) || new Capture(MAX_LIVE_PARTS).of(feed.read!());
  presentValues.set(feed, [feed.count, new WeakRef(preview)]);
  return preview;
}

function feedSections(feed: Feed, suffix: string): Preview[] {
  const { kind, received, items, count, end, call } = feed;
  const state = end?.how ?? (kind === "promise" ? "pending" : "open");
  if (kind === "promise")
    return [{ key: `Promise${suffix}`, kind: "section", text: state, parts: end?.value ? [end.value] : [] }];

  // The newest comes first, so that it is in sight.
  const parts: Preview[] = Array.from({ length: items.length }, (_, index) => {
    const { number, time, preview } = items.at(items.length - 1 - index)!;
    return { ...preview, key: `#${number} at ${formatDuration(time - call.startedAt)}` };
  });
  const kept = count > items.length ? `, the last ${formatCount(items.length)} kept` : "";
  const text = `${countOf(feed)}${kept} · ${state}`;
  const isLastValue = kind === "live" && end?.how !== "failed";
  if (end?.value && !isLastValue) parts.unshift({ ...end.value, key: end.how === "failed" ? "error" : "returned" });
  const name = kind === "live" ? "Changes" : `Stream ${received ? "received" : "sent"}`;
  const list: Preview = { key: name + suffix, kind: "section", text, parts };
  if (kind !== "live") return [list];
  if (!end) return [section(`Present value${suffix}`, presentValueOf(feed)), list];
  return end.value && isLastValue ? [section(`Last value${suffix}`, end.value), list] : [list];
}

export function sectionsOf({ args, result, error, feeds = [], oneWay }: CallRecord): Preview[] {
  const sections: Preview[] = [];
  if (args) sections.push({ ...args, key: "Arguments", kind: "section", text: args.parts?.length ? "" : "none" });
  if (result && (!oneWay || result === error)) sections.push(section(result === error ? "Error" : "Result", result));
  return [...sections, ...feeds.flatMap((feed, index) => feedSections(feed, feeds.length > 1 ? ` ${index + 1}` : ""))];
}
