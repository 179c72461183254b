import { RMIExceptionRethrow, RMIRedirect, RMISerialize, RMIStub, RMIValidate, RemoteObject, declared } from "farcall";
import * as v from "valibot";

export const PREVIEW_BYTES = 16 * 1024;

/** Names from the shared folder down. A list needs no separator, so it means the same on every system. */
export type Path = string[];
const path = v.pipe(v.array(v.pipe(v.string(), v.maxLength(255))), v.maxLength(64));
const offset = v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(0)));

export interface Entry {
  name: string;
  kind: "folder" | "file" | "link" | "other";
  size: number;
}

/** The one error that users of `Files` must expect, whether the disk or the network failed. */
@RMISerialize("dashboard.FileError")
export class FileError extends Error {
  override name = "FileError";
}

@RMIStub("dashboard.Files")
export class Files extends RemoteObject {
  @RMIExceptionRethrow(FileError)
  @RMIValidate(path)
  list(folder: Path): Promise<Entry[]> {
    return declared(folder);
  }

  /** The first `PREVIEW_BYTES`. */
  @RMIExceptionRethrow(FileError)
  @RMIValidate(path)
  head(file: Path): Promise<Uint8Array> {
    return declared(file);
  }

  /** The bytes from `start` on. The server reads only as fast as the consumer does, and closes the file when that stops. */
  @RMIExceptionRethrow(FileError)
  @RMIValidate(path, offset)
  stream(file: Path, start?: number): Promise<ReadableStream<Uint8Array<ArrayBuffer>>> {
    return declared(file, start);
  }

  /** The file's start as text, or undefined if it is not text. It runs in the caller; only `head` is a remote call. */
  @RMIRedirect()
  preview(file: Path): Promise<string | undefined> {
    return Files.preview(this, file);
  }

  static async preview(files: Files, file: Path): Promise<string | undefined> {
    const bytes = await files.head(file);
    // As a stream, the decoder holds back a character that the cut has split.
    return bytes.includes(0) ? undefined : new TextDecoder().decode(bytes, { stream: true });
  }
}
