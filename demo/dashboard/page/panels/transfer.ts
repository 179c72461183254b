import { keep, type RMIConnection } from "farcall";
import type { Files, Path } from "../../shared/files.js";
import { byId, setText } from "../dom.js";
import { bytes } from "../format.js";
import { onClick, say } from "../notes.js";

/** Loopback is too fast to watch, so the page can read slowly. The server then slows down to match. */
const SLOW_BYTES_PER_MS = 10_000;

let due = 0;

/** Timers run late, so a chunk may make up for the ones before it, though not for a long stall. */
function pace(size: number): Promise<void> {
  due = Math.max(due, performance.now() - 100) + size / SLOW_BYTES_PER_MS;
  return new Promise((resolve) => setTimeout(resolve, due - performance.now()));
}

/** Returns the function that chooses the file to download. */
export function showTransfer(connection: RMIConnection, files: Files): (file: Path, size: number) => void {
  const [button, note] = [byId("download"), byId("transfer-note")];
  const progress = byId<HTMLProgressElement>("progress");
  const slowly = byId<HTMLInputElement>("slowly");
  const save = byId<HTMLAnchorElement>("save");
  let chosen: { file: Path; size: number };
  let running: AbortController | undefined;

  async function download(file: Path, size: number, signal: AbortSignal): Promise<Blob> {
    const chunks: Uint8Array<ArrayBuffer>[] = [];
    let received = 0;
    // In each new session this runs again, once all that had arrived has been read. So `received` is the right offset.
    const open = (): ReturnType<Files["stream"]> => {
      if (received > 0) say(note, `Receiving ${file.at(-1)}, continued from ${bytes(received)}`);
      return files.stream(file, received);
    };
    // Aborting ends the stream, and so closes the file on the server.
    const reader = (await keep(connection, open, { signal })).getReader();
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const chunk = next.value;
      chunks.push(chunk);
      received += chunk.length;
      // The file may have grown since it was listed.
      progress.value = received / Math.max(received, size);
      setText(byId("received"), `${bytes(received)} of ${bytes(size)}`);
      if (slowly.checked) await pace(chunk.length);
    }
    signal.throwIfAborted();
    return new Blob(chunks, { type: "application/octet-stream" });
  }

  function reset(message: string): void {
    URL.revokeObjectURL(save.href);
    save.hidden = true;
    progress.value = 0;
    setText(byId("received"), "");
    say(note, message);
  }

  onClick(button, note, async () => {
    if (running) return running.abort();
    const { signal } = (running = new AbortController());
    const { file, size } = chosen;
    const name = file.at(-1)!;
    reset(`Receiving ${name}`);
    button.textContent = "Cancel";
    try {
      const blob = await download(file, size, signal);
      progress.value = 1;
      Object.assign(save, { href: URL.createObjectURL(blob), download: name, hidden: false });
      say(note, `Received ${name}`, "good");
    } catch (error) {
      if (!signal.aborted) throw error;
      say(note, `Cancelled ${name}`);
    } finally {
      running = undefined;
      button.textContent = "Download";
    }
  });

  return (file, size) => {
    chosen = { file, size };
    button.ariaDisabled = "false";
    if (!running) reset(file.at(-1)!);
  };
}
