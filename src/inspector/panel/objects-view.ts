// The "Objects" tab: what each end holds of the other. It reads the connection's own tables, so it is complete even for
// objects that are older than the inspector.
import { exportsOf, importsOf, type HeldObject } from "../../addons.js";
import type { CallRecord } from "../call-record.js";
import { formatCount, formatDuration, plural } from "../format.js";
import { groupObjects, type Member, type ObjectGroup } from "../held-objects.js";
import type { Recorder } from "../recorder.js";
import { box, button, element, rowsIn, setText, span } from "./dom.js";

const MAX_ROWS = 300;

/** A group, or with `isMember` one of its objects. */
interface Row {
  readonly group: ObjectGroup;
  readonly member: Member;
  readonly isMember: boolean;
}

interface Side {
  readonly title: string;
  readonly hint: string;
  readonly verb: string;
  list(): Iterable<HeldObject>;
}

function createTable(side: Side, recorder: Recorder, reveal: (call: CallRecord) => void): [HTMLElement, () => void] {
  const unfolded = new Set<string>();
  const total = span("note");
  const body = element("tbody", {});
  const headings = ["Class", "Count", "Age", `${side.verb} in`].map((text) => element("th", {}, text));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  const hint = element("p", { className: "facts" }, side.hint);
  const node = element(
    "section",
    { className: "objects", ariaLabel: side.title },
    box("bar", element("h2", {}, side.title), total),
    hint,
    table,
  );

  const showRows = rowsIn<Row>(body, () => {
    let shown: Row;
    const toggle = button("", () => {
      if (!unfolded.delete(shown.group.key)) unfolded.add(shown.group.key);
      draw();
    });
    const link = button("", () => {
      const call = recorder.log.find(shown.member.origin!.callId);
      if (call) reveal(call);
    });
    const [name, count, age, origin] = [toggle, "", "", link].map((content) => element("td", {}, content));
    const row = element("tr", {}, name, count, age, origin);
    const update = (item: Row): void => {
      const { group, member, isMember } = (shown = item);
      const { id, time, origin: from } = member;
      row.className = isMember ? "member" : "";
      toggle.disabled = isMember;
      toggle.ariaExpanded = isMember ? null : String(unfolded.has(group.key));
      setText(toggle, (toggle.title = isMember ? `#${id}` : group.className));
      setText(count, isMember ? "" : formatCount(group.count));
      setText(age, `${from ? "" : "over "}${formatDuration(performance.now() - time)}`);
      link.disabled = !from || !recorder.log.find(from.callId);
      setText(link, (link.title = from ? `${from.method}(${from.args})` : "an earlier call"));
    };
    return [row, update];
  });

  function draw(): void {
    const groups = groupObjects(side.list(), recorder);
    const rows = groups.flatMap((group): Row[] => [
      { group, member: group.members[0], isMember: false },
      ...(unfolded.has(group.key) ? group.members.map((member) => ({ group, member, isMember: true })) : []),
    ]);
    showRows(rows.slice(0, MAX_ROWS));
    table.hidden = rows.length === 0;
    setText(
      total,
      plural(
        groups.reduce((sum, { count }) => sum + count, 0),
        "object",
      ),
    );
  }
  return [node, draw];
}

export function createObjectsView(
  recorder: Recorder,
  reveal: (call: CallRecord) => void,
): { node: HTMLElement; draw(): void } {
  const { connection } = recorder;
  const sides: Side[] = [
    {
      title: "Held by this page",
      hint: "The peer keeps each of these until this page releases its proxy, or the proxy is collected.",
      verb: "Received",
      list: () => importsOf(connection),
    },
    {
      title: "Held by the peer",
      hint: "This page keeps each of these, and all that it refers to, until the peer lets go of it.",
      verb: "Sent",
      list: () => exportsOf(connection),
    },
  ];
  const tables = sides.map((side) => createTable(side, recorder, reveal));
  return { node: box("sides", ...tables.map(([node]) => node)), draw: () => tables.forEach(([, draw]) => draw()) };
}
