// Servers that answer plain JSON, and requests to them.
import type { RMIHostOptions } from "farcall/host";
import { batchServers } from "./batches.js";

type Init = Omit<RequestInit, "headers"> & { headers?: Record<string, string> };

/** Starts an RMIServer or an RMIHost on the path /rpc. */
export async function startJsonServer(kind: string, options: RMIHostOptions<any, any>) {
  const served = await batchServers[kind as "RMIHost"]({
    path: "/rpc",
    httpJson: true,
    profile: "trusted",
    ...options,
  });
  const { server, url } = served;
  const send = (path: string, init?: RequestInit): Promise<Response> =>
    kind === "RMIHost"
      ? server.fetch(new Request(url + path, init), { remoteAddr: { hostname: "127.0.0.1" } })
      : fetch(url + path, init);
  const post = (method: string, body: BodyInit | null = null, { headers, ...init }: Init = {}) =>
    send(`/${method}`, {
      method: "POST",
      body,
      duplex: "half",
      headers: { "content-type": "application/json", ...headers },
      ...init,
    } as RequestInit);
  /** Returns the status and the parsed body. */
  const call = async (...request: Parameters<typeof post>): Promise<[number, any]> => {
    const response = await post(...request);
    return [response.status, await response.json()];
  };
  return { server, url, client: served.client, send, post, call };
}

export const serverKinds = Object.keys(batchServers);

export async function linesOf(response: Response): Promise<any[]> {
  return ((await response.text()).match(/.*\n/g) ?? []).map((line) => JSON.parse(line));
}
