import { RMIError, keep, type RMIConnection } from "farcall";
import { FileError, PREVIEW_BYTES, type Entry, type Files, type Path } from "../../shared/files.js";
import { byId, element, say, setText } from "../dom.js";
import { bytes } from "../format.js";
import { showTransfer } from "./transfer.js";

function foldersFirst(a: Entry, b: Entry): number {
  return Number(b.kind === "folder") - Number(a.kind === "folder") || a.name.localeCompare(b.name);
}

export function showFiles(connection: RMIConnection, files: Files): void {
  const [crumbs, list, preview, note] = ["crumbs", "entries", "preview", "files-note"].map((id) => byId(id));
  const offerTransfer = showTransfer(files);
  let latest: unknown;

  /** Replies can overtake each other, so only that to the latest request is shown. */
  async function request<Result>(reply: Promise<Result>, show: (result: Result) => void): Promise<void> {
    latest = reply;
    try {
      const result = await reply;
      if (latest !== reply) return;
      say(note, "");
      show(result);
    } catch (error) {
      // The server throws FileErrors, and @RMIExceptionRethrow makes one of every failure on the way.
      if (!(error instanceof FileError)) throw error;
      const text = error.cause instanceof RMIError ? `The server did not answer (${error.cause.code})` : error.message;
      if (latest === reply) say(note, `${error.name}: ${text}`, "bad");
    }
  }

  function openFolder(folder: Path): Promise<void> {
    return request(files.list(folder), (entries) => {
      const hadFocus = [list, crumbs].some((part) => part.contains(document.activeElement));
      crumbs.replaceChildren(
        ...["sample", ...folder].map((name, depth) =>
          element("button", { onclick: () => openFolder(folder.slice(0, depth)) }, name),
        ),
      );
      list.replaceChildren(...entries.sort(foldersFirst).map((entry) => row([...folder, entry.name], entry)));
      if (entries.length === 0) say(note, "This folder is empty.");
      if (hadFocus) (list.querySelector("button") ?? crumbs.querySelector("button")!).focus();
    });
  }

  function openFile(file: Path, { size }: Entry, button: HTMLElement): Promise<void> {
    return request(files.preview(file), (text) => {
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
      { className: kind, onclick: () => (kind === "file" ? openFile(path, entry, button) : openFolder(path)) },
      element("span", { title: name }, name),
      element("small", {}, kind === "file" ? bytes(size) : kind),
    );
    return element("li", {}, button);
  }

  keep(connection, () => openFolder([])).catch(reportError);
}
