import { constants, lstat, open, readdir, type FileHandle } from "node:fs/promises";
import { join } from "node:path";
import { FileError, Files, PREVIEW_BYTES, type Entry, type Path } from "../shared/files.js";

const CHUNK_BYTES = 64 * 1024;

/** Windows takes a backslash for a separator too, a colon for a drive, and ignores dots and spaces at the end. */
const NOT_A_NAME = process.platform === "win32" ? /^$|[. ]$|[/\\:]/ : /^\.{0,2}$|\//;

/** The system's errors name whole paths on the server, in their message and their fields, so none may be sent. */
function hideDetails(error: NodeJS.ErrnoException): never {
  if (error instanceof FileError) throw error;
  const missing = error.code === "ENOENT" || error.code === "ENOTDIR";
  throw new FileError(missing ? "There is no such file or folder" : `It cannot be read (${error.code})`);
}

async function readChunk(handle: FileHandle, position: number, size: number): Promise<Uint8Array<ArrayBuffer>> {
  const { buffer, bytesRead } = await handle.read(new Uint8Array(size), 0, size, position).catch(hideDetails);
  return buffer.subarray(0, bytesRead);
}

async function describe(folder: string, name: string): Promise<Entry | undefined> {
  // It may have been deleted since the folder was read.
  const stats = await lstat(join(folder, name)).catch(() => undefined);
  if (!stats) return undefined;
  if (stats.isFile()) return { name, kind: "file", size: stats.size };
  return { name, kind: stats.isDirectory() ? "folder" : stats.isSymbolicLink() ? "link" : "other", size: 0 };
}

/** Reads one folder, and nothing outside it. It trusts the programs that can write to that folder. */
export class DiskFiles extends Files {
  readonly #root: string;

  constructor(root: string) {
    super();
    this.#root = root;
  }

  override async list(folder: Path): Promise<Entry[]> {
    const path = await this.#locate(folder);
    const names = await readdir(path).catch(hideDetails);
    const entries = await Promise.all(names.map((name) => describe(path, name)));
    return entries.filter((entry) => entry !== undefined);
  }

  override async head(file: Path): Promise<Uint8Array> {
    const handle = await this.#open(file);
    return readChunk(handle, 0, PREVIEW_BYTES).finally(() => handle.close());
  }

  override async stream(file: Path, start = 0): Promise<ReadableStream<Uint8Array<ArrayBuffer>>> {
    const handle = await this.#open(file);
    let position = start;
    return new ReadableStream({
      async pull(controller) {
        try {
          const chunk = await readChunk(handle, position, CHUNK_BYTES);
          position += chunk.length;
          if (chunk.length > 0) return controller.enqueue(chunk);
          controller.close();
        } catch (error) {
          controller.error(error);
        }
        await handle.close();
      },
      // farcall cancels the stream when its reader does, drops it, or is gone.
      cancel: () => handle.close(),
    });
  }

  /** Goes down one name at a time and follows no link, so that not even an error tells of anything outside. */
  async #locate(names: Path): Promise<string> {
    let path = this.#root;
    for (const name of names) {
      if (NOT_A_NAME.test(name)) throw new FileError(`${JSON.stringify(name)} is not the name of a file or folder`);
      path = join(path, name);
      const stats = await lstat(path).catch(hideDetails);
      if (stats.isSymbolicLink()) throw new FileError("Links are not followed: they could lead out of the folder");
      // Opening a pipe or a device can wait for ever.
      if (!stats.isFile() && !stats.isDirectory()) throw new FileError("That is neither a file nor a folder");
    }
    return path;
  }

  async #open(file: Path): Promise<FileHandle> {
    const handle = await open(await this.#locate(file), constants.O_RDONLY | constants.O_NOFOLLOW).catch(hideDetails);
    if ((await handle.stat()).isFile()) return handle;
    await handle.close();
    throw new FileError("That is a folder, not a file");
  }
}
