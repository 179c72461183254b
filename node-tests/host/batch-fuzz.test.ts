// Real batches and their answers, damaged at random. FARCALL_FUZZ_RUNS asks for more cases.
import { decode, encode } from "cborg";
import { expect } from "chai";
import { RMIError, httpBatch, mapRemote, remote } from "farcall";
import fc from "fast-check";
import { BATCH_TYPE, batchServers, bodyOf } from "../support/batches.js";
import { until } from "../support/waiting.js";

const settings = { seed: 17, numRuns: Number(process.env.FARCALL_FUZZ_RUNS ?? 600) };

const makeCalls = (api: any) => [
  api.same(api.user(1).profile().name),
  api.same(new Map([[1n, [new Date(0), api.later({ a: [1, 2] }).a]]])),
  api.same(api),
  mapRemote(api.later([1, 2]), (id: any) => api.user(id).profile()),
];

async function start() {
  const served = { runs: 0 };
  const counted = (value: unknown) => (served.runs++, value);
  const root = {
    same: counted,
    later: async (value: unknown) => counted(value),
    user: () => counted(remote({ profile: () => ({ name: "Ada" }) })),
  };
  const server = await batchServers.RMIHost({ root, profile: "public", limits: { maxRefusalsPerAddress: Infinity } });
  const sample: { request: Uint8Array; answer: Uint8Array } = {} as never;
  const record = async (_url: string, { body }: RequestInit) => {
    const response = await server.post((sample.request = body as never));
    sample.answer = new Uint8Array(await response.clone().arrayBuffer());
    return response;
  };
  await Promise.all(makeCalls(httpBatch(server.url, { fetch: record })));
  return { ...server, ...sample, served };
}

function framesOf(bytes: Uint8Array): any[][] {
  const body = Buffer.from(bytes);
  const frames: any[][] = [];
  for (let at = 0; at < body.length; at += 4 + body.readUInt32BE(at)) {
    frames.push(decode(body.subarray(at + 4, at + 4 + body.readUInt32BE(at))));
  }
  return frames;
}

const token = fc.oneof(fc.integer({ min: -70, max: 25 }), fc.constantFrom(null, true, "", "same", 2 ** 32, 0.5));

/** Changes to tokens and to the order of messages get past the framing; changes to bytes test that. */
function damaged(original: Uint8Array) {
  const edit = fc.record({ how: fc.nat(5), a: fc.nat(), b: fc.nat(), token });
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const frames = framesOf(original);
    for (const { how, a, b, token: value } of edits) {
      const frame = frames[a % frames.length];
      const index = 2 + (b % (frame.length - 2));
      const message = frame[index];
      if (how < 2) message.splice(a % message.length, how, value);
      else if (how === 2) frame.splice(2 + (a % (frame.length - 2)), 0, [...message]);
      else if (how === 3) frames.push([frames.length, 0, [...message]]);
    }
    let bytes = bodyOf(...frames.map((frame) => encode(frame)));
    for (const { how, a, b } of edits) {
      if (how === 4) bytes[a % bytes.length] = b;
      else if (how === 5) bytes = bytes.subarray(0, 1 + (a % bytes.length));
    }
    return bytes;
  });
}

function inChunks(bytes: Uint8Array, size: number) {
  let at = 0;
  return new ReadableStream({
    pull: (controller) => (at < bytes.length ? controller.enqueue(bytes.slice(at, (at += size))) : controller.close()),
  });
}

const chunkSize = fc.constantFrom(3, 50, 10_000);

describe("a damaged batch", function () {
  this.timeout(200 * settings.numRuns);

  it("is always answered, is refused only if nothing ran, and leaves nothing behind", async () => {
    const { request, post, served, server, client } = await start();
    const statuses = new Set<number>();
    const property = fc.asyncProperty(damaged(request), chunkSize, async (bytes, size) => {
      const { runs } = served;
      const response = await post(inChunks(bytes, size));
      await response.arrayBuffer();
      statuses.add(response.status);
      if (response.status !== 200) expect(served.runs).to.equal(runs);
      await until(() => server.statistics.heldBytes === 0 && server.statistics.connections === 0, undefined, 5000);
    });
    await fc.assert(property, { ...settings, endOnFailure: true });
    expect(statuses).to.include(200).and.include(400).and.not.include(500);
    expect(await client().same(1)).to.equal(1);
  });

  it("settles every call if it is the answer that is damaged", async () => {
    const { answer, url } = await start();
    const codes = new Set<string>();
    const property = fc.asyncProperty(damaged(answer), chunkSize, async (bytes, size) => {
      const fetch = async () => new Response(inChunks(bytes, size), { headers: { "content-type": BATCH_TYPE } });
      for (const result of await Promise.allSettled(makeCalls(httpBatch(url, { fetch })))) {
        if (result.status === "rejected" && result.reason instanceof RMIError) codes.add(result.reason.code);
      }
    });
    await fc.assert(property, { ...settings, endOnFailure: true });
    expect(codes).to.include("RMI_PROTOCOL").and.include("RMI_IO_FAILURE");
  });
});
