// HTTP batches by hand, from docs/internals/protocol.md, and servers to send them to.
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { decode, encode } from "cborg";
import { httpBatch, type HttpBatchOptions } from "farcall";
import { RMIHost, type RMIHostOptions } from "farcall/host";
import { afterTest } from "./clean-up.js";
import { startServer } from "./connections.js";
import { control, lower, type } from "./raw-peer.js";

export const BATCH_TYPE = "application/vnd.farcall";

export const hello = (greeting: object = {}) => encode([0, 0, [control.HELLO, "farcall", 1, 1, ...lower(greeting)]]);

/** The nth frame, with the nth call. */
export const callFrame = (n: number, method: string, ...args: unknown[]) =>
  encode([n, 0, [type.CALL, n, "", method, 0, args.length, ...args.flatMap(lower), 0]]);

export function bodyOf(...messages: Uint8Array[]) {
  const lengthOf = (message: Uint8Array) => Buffer.from(message.length.toString(16).padStart(8, "0"), "hex");
  return Buffer.concat(messages.flatMap((message) => [lengthOf(message), message]));
}

/** The messages in all the frames of a body that has no parcel. */
export async function messagesOf(response: Response): Promise<any[][]> {
  const body = Buffer.from(await response.arrayBuffer());
  const messages: any[][] = [];
  for (let start = 0; start < body.length; start += 4 + body.readUInt32BE(start)) {
    messages.push(...decode(body.subarray(start + 4, start + 4 + body.readUInt32BE(start))).slice(2));
  }
  return messages;
}

/** A plain HTTP server on loopback that closes after the test. */
export async function startHttp(listener?: RequestListener) {
  const server = createServer(listener).listen(0, "127.0.0.1");
  afterTest(() => (server.close(), server.closeAllConnections()));
  await once(server, "listening");
  return { server, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

function reach(url: string, send: (url: string, init: RequestInit) => Promise<Response>) {
  const statuses: number[] = [];
  const counted = async (to: string, init: RequestInit) => {
    const response = await send(to, init);
    statuses.push(response.status);
    return response;
  };
  return {
    url,
    /** Of the answers so far. */
    statuses,
    client: (options?: HttpBatchOptions): any => httpBatch(url, { fetch: counted, ...options }),
    post: (
      body: BodyInit | null,
      { headers, ...init }: Omit<RequestInit, "headers"> & { headers?: Record<string, string> } = {},
    ) =>
      send(url, {
        method: "POST",
        body,
        duplex: "half",
        headers: { "content-type": BATCH_TYPE, ...headers },
        ...init,
      } as never),
  };
}

/** The two servers of batches. Both see their client at 127.0.0.1. */
export const batchServers = {
  async RMIServer(options: RMIHostOptions) {
    const server = await startServer({ httpBatch: true, ...(options as object) });
    return { server, ...reach(server.url.replace("ws", "http"), fetch) };
  },
  async RMIHost(options: RMIHostOptions) {
    const server = new RMIHost({ closeTimeout: 200, ...options });
    afterTest(() => server.closeWait());
    const info = { remoteAddr: { hostname: "127.0.0.1" } };
    return { server, ...reach("http://127.0.0.1/rpc", (url, init) => server.fetch(new Request(url, init), info)) };
  },
};
