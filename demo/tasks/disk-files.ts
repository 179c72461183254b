import { createReadStream, createWriteStream } from "node:fs";
import { mkdir, readdir, stat } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { pipeline } from "node:stream/promises";
import { Files } from "./compress.js";

/** The size of each regular file under a folder, by its relative path. */
export async function sizesIn(folder: string): Promise<Map<string, number>> {
  const sizes = new Map<string, number>();
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name);
    if (entry.isFile()) sizes.set(relative(folder, path), (await stat(path)).size);
  }
  return sizes;
}

/** Lets workers at the listed files, and at no others. */
export class DiskFiles extends Files {
  readonly #source: string;
  readonly #target: string;
  readonly #paths: ReadonlySet<string>;

  constructor(source: string, target: string, paths: Iterable<string>) {
    super();
    this.#source = source;
    this.#target = target;
    this.#paths = new Set(paths);
  }

  override async read(path: string): Promise<AsyncIterable<Uint8Array>> {
    return createReadStream(join(this.#source, this.#listed(path)));
  }

  override async writeCompressed(path: string, chunks: AsyncIterable<Uint8Array>): Promise<number> {
    const file = join(this.#target, `${this.#listed(path)}.br`);
    await mkdir(dirname(file), { recursive: true });
    const output = createWriteStream(file);
    await pipeline(chunks, output);
    return output.bytesWritten;
  }

  #listed(path: string): string {
    if (this.#paths.has(path)) return path;
    throw new Error(`${JSON.stringify(path)} is not one of the files to compress`);
  }
}
