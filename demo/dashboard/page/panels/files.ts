import { keep, withOptions, type RMIConnection } from "farcall";
import { PREVIEW_BYTES, type Entry, type Files, type Path } from "../../shared/files.js";
import { byId, element, setText } from "../dom.js";
import { bytes } from "../format.js";
import { say, sayError } from "../notes.js";
import { showTransfer } from "./transfer.js";

/** The milliseconds after which a request says that it is waiting, and after which it fails. */
const PATIENCE = 300;
const TIMEOUT = 8000;
const ROOT_NAME = "sample";

function foldersFirst(a: Entry, b: Entry): number {
  return Number(b.kind === "folder") - Number(a.kind === "folder") || a.name.localeCompare(b.name);
}

export function showFiles(connection: RMIConnection, files: Files): void {
  const [crumbs, list, preview, note] = ["crumbs", "entries", "preview", "files-note"].map((id) => byId(id));
  const offerTransfer = showTransfer(connection, files);
  // Without a timeout, a call waits for as long as its session may still resume, which is 30 seconds.
  const impatient = withOptions(files, { timeout: TIMEOUT });
  let pending: unknown;
  let shownFolder: Path = [];
  let chosenFile = "";

  /** Replies can overtake each other, so only that to the latest request is shown. */
  async function request<Result>(path: Path, reply: Promise<Result>, show: (result: Result) => void): Promise<void> {
    pending = reply;
    const timer = setTimeout(() => {
      if (pending === reply) say(note, `Waiting for the server to open ${path.at(-1) ?? ROOT_NAME}…`);
    }, PATIENCE);
    try {
      const result = await reply;
      if (pending !== reply) return;
      say(note, "");
      show(result);
    } catch (error) {
      if (pending !== reply) return;
      sayError(note, error);
      note.scrollIntoView({ block: "nearest" });
    } finally {
      clearTimeout(timer);
      if (pending === reply) pending = undefined;
    }
  }

  function openFolder(folder: Path): Promise<void> {
    return request(folder, impatient.list(folder), (entries) => {
      shownFolder = folder;
      const hadFocus = [list, crumbs].some((part) => part.contains(document.activeElement));
      crumbs.replaceChildren(
        ...[ROOT_NAME, ...folder].map((name, depth) =>
          element("button", { onclick: () => openFolder(folder.slice(0, depth)) }, name),
        ),
      );
      list.replaceChildren(...entries.sort(foldersFirst).map((entry) => row([...folder, entry.name], entry)));
      if (entries.length === 0) say(note, "This folder is empty.");
      if (hadFocus) (list.querySelector("button") ?? crumbs.querySelector("button")!).focus();
    });
  }

  function openFile(file: Path, { size }: Entry, button: HTMLElement): Promise<void> {
    return request(file, impatient.preview(file), (text) => {
      chosenFile = file.join("/");
      for (const other of list.querySelectorAll("button")) other.ariaCurrent = String(other === button);
      const cut = size > PREVIEW_BYTES ? "\n…" : "";
      setText(preview, text === undefined ? "This is not text, but you can download it." : text + cut);
      preview.scrollTo(0, 0);
      offerTransfer(file, size);
    });
  }

  function row(path: Path, entry: Entry): HTMLElement {
    const { name, kind, size } = entry;
    const button: HTMLElement = element(
      "button",
      {
        className: kind,
        ariaCurrent: String(path.join("/") === chosenFile),
        onclick: () => (kind === "file" ? openFile(path, entry, button) : openFolder(path)),
      },
      element("span", { title: name }, name),
      element("small", {}, kind === "file" ? bytes(size) : kind),
    );
    return element("li", {}, button);
  }

  // In each new session the folder is read again, unless the user has just asked for something else.
  keep(connection, () => (pending ? undefined : openFolder(shownFolder))).catch(reportError);
}
