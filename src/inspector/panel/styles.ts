// The panel's style sheet. Sizes are in pixels, because the page may have any font size.
import { ROW_HEIGHT } from "./call-list.js";

const FRAME = `
:host { all: initial; display: contents; }
* { box-sizing: border-box; margin: 0; min-width: 0; min-height: 0; scrollbar-width: thin; -webkit-tap-highlight-color: transparent; }
[hidden] { display: none !important; }
.panel, .opener {
  color-scheme: light;
  --card: #fff; --inset: #f6f7fa; --line: #e1e4ec; --edge: #c5cad8; --text: #171a26; --muted: #5d6478;
  --blue: #4353e0; --teal: #09737f; --violet: #8b44d6; --amber: #9c5800; --green: #14793f; --red: #c42b35;
  --mono: 12px/20px ui-monospace, "SF Mono", Menlo, Consolas, "Liberation Mono", monospace;
  background: var(--card); color: var(--text); direction: ltr;
  font: 13px/20px -apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, "Liberation Sans", sans-serif;
  font-variant-numeric: tabular-nums;
}
@media (prefers-color-scheme: dark) {
  .panel, .opener {
    color-scheme: dark;
    --card: #161924; --inset: #10121b; --line: #262b3b; --edge: #3b4259; --text: #e9ebf3; --muted: #979eb4;
    --blue: #8c9aff; --teal: #3fc9d6; --violet: #c495ff; --amber: #f2b04b; --green: #52cf8b; --red: #ff8a8f;
  }
}
.panel { container: panel / size; display: flex; flex-direction: column; width: 100%; height: 100%; min-height: 320px; }
.docked {
  position: fixed; inset: auto 0 0; z-index: 2147483000;
  height: var(--height, max(45vh, 340px)); min-height: 0; max-height: 100vh;
  border-top: 1px solid var(--edge); box-shadow: 0 -8px 32px #0d0f1622;
}
.spacer { display: none; height: var(--height, max(45vh, 340px)); }
.docked:not([hidden]) + .spacer { display: block; }
@media (max-width: 700px) { .docked, .spacer { height: var(--height, 70vh); } }
.resizer { position: absolute; inset: -4px 0 auto; height: 9px; cursor: ns-resize; touch-action: none; }
.resizer:hover { background: color-mix(in srgb, var(--blue) 30%, transparent); }
.opener { position: fixed; right: 16px; bottom: 16px; z-index: 2147483000; padding: 6px 14px; border-radius: 18px; font-weight: 600; box-shadow: 0 4px 16px #0d0f1633; }

header { display: flex; flex: none; align-items: center; gap: 0 12px; padding: 0 12px; border-bottom: 1px solid var(--line); background: var(--inset); }
.brand { flex: none; font-size: 15px; font-weight: 700; letter-spacing: -.02em; }
.actions { display: flex; align-items: center; gap: 8px; margin-left: auto; }
.tabs { display: flex; }
.tabs button { flex: none; padding: 10px 10px 8px; border: 0; border-bottom: 2px solid transparent; border-radius: 0; background: none; color: var(--muted); }
.tabs [aria-selected=true] { border-color: var(--blue); color: var(--text); }
.count:not(:empty) { margin-left: 6px; color: var(--muted); font-size: 12px; font-weight: 400; }
.body { flex: 1; }
.body > * { height: 100%; }
.bar { display: flex; flex: none; align-items: center; gap: 8px; padding: 8px 12px; }
.gap { flex: 1; }
h2 { overflow: hidden; font-size: 14px; text-overflow: ellipsis; white-space: nowrap; }
.note, .facts, .summary, .empty, .section { color: var(--muted); }
.facts { flex: none; margin-top: -4px; padding: 0 12px 8px; font-size: 12px; line-height: 16px; }

button, input { padding: 3px 10px; border: 1px solid var(--edge); border-radius: 7px; background: var(--card); color: inherit; font: inherit; }
button { flex: none; font-weight: 600; white-space: nowrap; cursor: pointer; }
button:hover { border-color: var(--blue); }
button[aria-disabled=true] { border-color: var(--line); color: var(--muted); cursor: default; }
button.primary { border-color: var(--blue); background: var(--blue); color: var(--card); }
button.icon { width: 28px; padding-inline: 0; border-color: transparent; background: none; color: var(--muted); font-size: 18px; font-weight: 400; }
button.icon:hover { background: var(--line); }
input { flex: 0 1 260px; }
input::placeholder { color: var(--muted); }
:focus-visible { outline: 2px solid var(--blue); outline-offset: -2px; }

.badge { flex: none; padding: 1px 8px; border-radius: 10px; background: color-mix(in srgb, var(--tone) 11%, var(--card)); color: var(--tone); font-size: 12px; font-weight: 600; }
.state { padding: 3px 10px; border-radius: 14px; }
.state::before, .opener::before, .event::before { content: ""; display: inline-block; width: 8px; height: 8px; margin-right: 7px; border-radius: 50%; background: var(--tone); }
[data-status], [data-state], [data-tone] { --tone: var(--muted); }
[data-status=ok], [data-status=sent], [data-state=open], [data-tone=good] { --tone: var(--green); }
[data-status=pending], [data-status=held], [data-state=reconnecting], [data-tone=warning] { --tone: var(--amber); }
[data-status=streaming], [data-status=live] { --tone: var(--blue); }
[data-status=failed], [data-state=closed], [data-tone=bad] { --tone: var(--red); }
`;

const CALLS = `
.split { display: flex; }
.master, .details, .calls { display: flex; flex: 1 1 0; flex-direction: column; }
.calls { container: calls / inline-size; position: relative; }
.summary { flex: 1 1 0; overflow: hidden; font-size: 12px; text-align: right; text-overflow: ellipsis; white-space: nowrap; }
.scroller, .columns { overflow-y: scroll; }
.scroller { flex: 1; overflow-anchor: none; overscroll-behavior: contain; }
.space { position: relative; overflow: hidden; }
.rows { position: absolute; width: 100%; }
.empty { position: absolute; inset: 45% 12px auto; text-align: center; }
.call {
  display: grid; grid-template-columns: 14px 1fr 1fr 90px 56px 60px; align-items: center; gap: 10px;
  height: ${ROW_HEIGHT}px; padding: 0 12px; border-bottom: 1px solid var(--line); font-size: 12px; white-space: nowrap; cursor: default;
}
.call > * { overflow: hidden; text-overflow: ellipsis; }
.call.columns { flex: none; overflow-x: hidden; scrollbar-color: transparent transparent; border-top: 1px solid var(--line); color: var(--muted); }
.rows .call:hover { background: var(--inset); }
.rows .call[aria-selected=true] { background: color-mix(in srgb, var(--blue) 10%, var(--card)); box-shadow: inset 3px 0 var(--blue); }
.rows :is(.name, .outcome) { font: var(--mono); }
.rows .outcome, .size { color: var(--muted); }
.method { font-weight: 700; }
.rows [data-status=failed] :is(.method, .outcome) { color: var(--red); }
.arrow { color: var(--blue); font-size: 14px; font-weight: 700; text-overflow: clip; }
.arrow[data-direction=incoming] { color: var(--violet); }
.size, .time { text-align: right; }
@container calls (max-width: 720px) { .call { grid-template-columns: 14px 1fr 90px 56px 58px; } .outcome { display: none; } }
@container calls (max-width: 440px) { .call { grid-template-columns: 14px 1fr 88px 56px; gap: 6px; } .size { display: none; } }

.details { border-left: 1px solid var(--edge); }
.details input { flex: 0 4 170px; min-width: 80px; }
.tree { flex: 1; padding-bottom: 8px; overflow: auto; overscroll-behavior: contain; border-top: 1px solid var(--line); background: var(--inset); font: var(--mono); }
.tree > div { position: relative; padding: 0 12px 0 calc(var(--level) * 14px + 14px); white-space: pre-wrap; overflow-wrap: anywhere; }
.tree span { unicode-bidi: isolate; }
.tree > [aria-level="1"] { margin-top: 6px; }
.tree > [aria-expanded] { cursor: pointer; }
.tree > [aria-expanded=false] { overflow: hidden; text-overflow: ellipsis; white-space: pre; }
.tree > div:hover, .tree:focus > [aria-selected=true] { background: color-mix(in srgb, var(--blue) 9%, transparent); }
.tree > .match { background: color-mix(in srgb, #f2b04b 24%, transparent); }
[aria-expanded]::before { content: ""; display: inline-block; width: 8px; height: 8px; margin-right: 6px; background: var(--muted); clip-path: polygon(15% 0, 95% 50%, 15% 100%); }
[aria-expanded=true]::before { rotate: 90deg; }
.tree > [aria-expanded]::before { margin-left: -14px; }
.heading, .section { font-family: -apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, "Liberation Sans", sans-serif; }
.heading { margin-right: 8px; font-size: 13px; font-weight: 700; }
.key { margin-right: 1ch; color: var(--muted); }
.string, .added { color: var(--green); }
.number { color: var(--blue); }
.keyword { color: var(--teal); }
.reference { color: var(--violet); }
.error, .removed { color: var(--red); }
.changed { color: var(--amber); }
`;

const OTHER_TABS = `
.sides { display: flex; }
.objects { flex: 1 1 0; overflow: auto; }
.objects + .objects { border-left: 1px solid var(--line); }
table { width: 100%; border-spacing: 0; table-layout: fixed; font-size: 12px; }
th, td { height: ${ROW_HEIGHT}px; padding: 0 0 0 12px; border-bottom: 1px solid var(--line); text-align: left; white-space: nowrap; }
th { position: sticky; top: 0; z-index: 1; border-top: 1px solid var(--line); background: var(--card); color: var(--muted); font-weight: 400; }
:is(th, td):nth-child(2) { width: 64px; text-align: right; }
:is(th, td):nth-child(3) { width: 88px; text-align: right; }
:is(th, td):last-child { padding: 0 12px 0 20px; }
td:nth-child(2) { font-weight: 700; }
td button { display: block; max-width: 100%; padding: 0; overflow: hidden; border: 0; border-radius: 2px; background: none; font: var(--mono); text-overflow: ellipsis; }
td:last-child button:enabled { color: var(--blue); }
td:last-child button:enabled:hover { text-decoration: underline; }
td button:disabled { color: var(--muted); cursor: default; }
.member { background: var(--inset); }
.member td:first-child { padding-left: 26px; }

.connection { padding: 12px; overflow: auto; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(104px, 1fr)); gap: 8px; margin-bottom: 8px; }
.figures div { padding: 8px 12px; border: 1px solid var(--line); border-radius: 10px; }
dt { color: var(--muted); font-size: 12px; }
dt, dd { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }
dd { font-size: 16px; font-weight: 600; line-height: 24px; }
.history { padding: 0; list-style: none; }
.history li { display: grid; grid-template-columns: 96px 190px 1fr; gap: 0 12px; padding: 5px 0; border-bottom: 1px solid var(--line); overflow-wrap: anywhere; }
.clock { color: var(--muted); font: var(--mono); }
.event { font-weight: 600; }

@container panel (max-width: 700px) {
  header { flex-wrap: wrap; padding-top: 8px; }
  .tabs { order: 1; width: 100%; }
  .split, .sides { flex-direction: column; }
  .details { flex-grow: 1.6; }
  .details, .objects + .objects { border-top: 1px solid var(--edge); border-left: 0; }
  .master input { flex: 1; text-overflow: ellipsis; }
  .sides { display: block; overflow: auto; }
  tr { display: grid; grid-template-columns: 1fr auto auto; padding: 4px 12px 4px 0; border-bottom: 1px solid var(--line); }
  th, td { position: static; height: auto; border: 0; }
  td:last-child { grid-column: 1 / -1; padding: 0 0 0 26px; }
  th:last-child, .copy, .summary, .split:has(.details:not([hidden])) .columns { display: none; }
  .history li { grid-template-columns: 96px 1fr; }
  .history .note { grid-column: 1 / -1; }
}
`;

export const STYLES = FRAME + CALLS + OTHER_TABS;
