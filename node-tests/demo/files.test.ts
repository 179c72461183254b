import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inspect } from "node:util";
import { expect } from "chai";
import fc from "fast-check";
import { RMIError, RMIValidationError } from "farcall";
import { DiskFiles } from "../../demo/dashboard/server/files.js";
import { FileError, Files, PREVIEW_BYTES } from "../../demo/dashboard/shared/files.js";
import { overSocket } from "../support/connections.js";
import { rejection, until } from "../support/waiting.js";

describe("the dashboard's files", () => {
  const large = randomBytes(300_000);
  let base: string;
  let files: Files;
  let client;

  before(() => {
    base = mkdtempSync(join(tmpdir(), "farcall-files-"));
    const at = (path: string) => join(base, path);
    for (const folder of ["shared/inner", "shared-too"]) mkdirSync(at(folder), { recursive: true });
    for (const file of ["secret.txt", "shared-too/secret.txt"]) writeFileSync(at(file), "secret");
    writeFileSync(at("shared/inner/..dots"), "hello");
    writeFileSync(at("shared/inner/euros"), "€".repeat(PREVIEW_BYTES));
    writeFileSync(at("shared/large"), large);
    symlinkSync("..", at("shared/up"));
    symlinkSync(at("secret.txt"), at("shared/to-file"));
    symlinkSync("nowhere", at("shared/dangling"));
    symlinkSync("loop", at("shared/loop"));
    execFileSync("mkfifo", [at("shared/pipe")]);
  });
  after(() => rmSync(base, { recursive: true }));

  beforeEach(async () => {
    const root = new DiskFiles(join(base, "shared"));
    ({ api: files, client } = await overSocket(root, {}, { stub: Files, collectStatistics: true }));
  });

  /** Every method must refuse the path alike, and say nothing of where the folder is. */
  async function expectRefusal(path: string[], reason: RegExp) {
    for (const method of ["list", "head", "stream", "preview"] as const) {
      const error = await rejection(files[method](path));
      expect(error, `${method} ${inspect(path)}`).to.be.instanceOf(FileError);
      expect(error.message).to.match(reason);
      if (!path.join().includes(base)) expect(inspect(error)).not.to.include(base);
    }
  }

  it("lists a folder, and tells nothing of a link's target", async () => {
    expect(await files.list([])).to.have.deep.members([
      { name: "inner", kind: "folder", size: 0 },
      { name: "large", kind: "file", size: large.length },
      { name: "pipe", kind: "other", size: 0 },
      ...["up", "to-file", "dangling", "loop"].map((name) => ({ name, kind: "link", size: 0 })),
    ]);
  });

  it("streams a whole file", async () => {
    const received = await new Response(await files.stream(["large"])).arrayBuffer();
    expect(large.equals(new Uint8Array(received))).to.equal(true);
  });

  it("closes the file when its reader cancels, and when the connection closes", async () => {
    const openFiles = () => readdirSync("/dev/fd").length;
    const before = openFiles();
    const open = () => Promise.all(Array.from({ length: 20 }, () => files.stream(["large"])));
    const streams = await open();
    expect(openFiles()).to.be.above(before + 10);
    await Promise.all(streams.map((stream) => stream.cancel()));
    await until(() => openFiles() <= before);

    streams.push(...(await open()));
    expect(openFiles()).to.be.above(before + 10);
    await client.closeWait();
    await until(() => openFiles() <= before);
  });

  it("previews in the caller, without half a character at the end", async () => {
    expect(await files.preview(["inner", "..dots"])).to.equal("hello");
    expect(await files.preview(["inner", "euros"])).to.equal("€".repeat(Math.floor(PREVIEW_BYTES / 3)));
    expect(client.statistics.methods.outgoing).to.have.all.keys("head");
  });

  it("refuses dots and separators", async () => {
    for (const path of [
      [".."],
      ["..", "secret.txt"],
      ["..", "shared-too", "secret.txt"],
      ["inner", "..", "..", "secret.txt"],
      ["../secret.txt"],
      ["up/secret.txt"],
      [join(base, "secret.txt")],
      ["."],
      [""],
    ]) {
      await expectRefusal(path, /is not the name of a file/);
    }
  });

  it("follows no link, whether its target exists or not", async () => {
    for (const path of [["to-file"], ["up"], ["up", "secret.txt"], ["up", "missing"], ["dangling"], ["loop"]]) {
      await expectRefusal(path, /Links are not followed/);
    }
  });

  it("refuses what is missing or cannot be read", async () => {
    await expectRefusal(["missing"], /no such file/);
    await expectRefusal(["large", "below"], /no such file/);
    await expectRefusal(["pipe"], /neither a file nor a folder/);
    await expectRefusal(["large\0"], /cannot be read/);
    expect((await rejection(files.stream(["inner"]))).message).to.match(/a folder, not a file/);
  });

  it("reaches nothing outside by any mix of names", async () => {
    const name = fc.constantFrom("..", ".", "", "inner", "up", "to-file", "secret.txt", "shared-too", "../", "..\\");
    const property = fc.asyncProperty(fc.array(name, { maxLength: 4 }), async (path) => {
      const results = await Promise.allSettled([files.preview(path), files.list(path)]);
      for (const result of results) {
        if (result.status === "fulfilled") expect(inspect(result.value)).not.to.include("secret");
        else expect(result.reason).to.be.instanceOf(FileError);
      }
    });
    await fc.assert(property, { seed: 7, numRuns: 300 });
  });

  it("refuses a path that is not a short list of names", async () => {
    for (const path of ["../secret.txt", [[".."]], [null], undefined, Array(65).fill("inner")]) {
      const error = await rejection(files.list(path as never));
      expect(error).to.be.instanceOf(FileError);
      expect(error.cause).to.be.instanceOf(RMIValidationError);
    }
  });

  it("makes a FileError of a closed connection", async () => {
    await client.closeWait();
    const error = await rejection(files.preview(["large"]));
    expect(error).to.be.instanceOf(FileError);
    expect(error.cause).to.be.instanceOf(RMIError);
  });
});
