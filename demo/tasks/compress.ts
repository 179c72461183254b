// What both sides import: the contract for the files, and the task.
import { Readable } from "node:stream";
import { createBrotliCompress } from "node:zlib";
import { RMIStub, RemoteObject, declared } from "farcall";
import { defineTask } from "farcall/tasks";

@RMIStub("demo.Files")
export class Files extends RemoteObject {
  read(path: string): Promise<AsyncIterable<Uint8Array>> {
    return declared(path);
  }

  /** Resolves to the number of bytes written. */
  writeCompressed(path: string, chunks: AsyncIterable<Uint8Array>): Promise<number> {
    return declared(path, chunks);
  }
}

interface Input {
  files: Files;
  path: string;
  /** Told the total so far, not the step, so that a second attempt does not count twice. */
  progress: (bytesRead: number) => unknown;
}

export const compress = defineTask(
  "demo.compress",
  { computationTokens: 1, remoteDispatchable: true },
  async ({ files, path, progress }: Input) => {
    async function* reading(): AsyncIterable<Uint8Array> {
      let bytesRead = 0;
      for await (const chunk of await files.read(path)) {
        yield chunk;
        await progress((bytesRead += chunk.length));
      }
    }
    const size = await files.writeCompressed(path, Readable.from(reading()).compose(createBrotliCompress()));
    return { size, worker: process.pid };
  },
);
