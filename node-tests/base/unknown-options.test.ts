import { expect } from "chai";
import { Topic, checked, httpBatch, keep, openMailbox, pingServer, withOptions } from "farcall";
import * as core from "farcall/core";
import { RMIHost } from "farcall/host";
import { follow, live } from "farcall/live";
import { connectPool } from "farcall/pool";
import { TaskRunner } from "farcall/tasks";
import { connectForTest } from "farcall/testing";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { printed } from "../support/printed.js";

type Stage = Awaited<ReturnType<typeof overSocket>>;

/** The wrong name, the name that is suggested, and where the option is given. */
const cases: [string, string, (options: any, stage: Stage) => unknown][] = [
  ["timeOut", "timeout", (options, { server }) => startClient(server.url, options)],
  ["feature", "features", async (options, { server }) => (await core.connect(server.url, options)).close()],
  ["holdCall", "holdCalls", (reconnect, { server }) => startClient(server.url, { reconnect })],
  ["intervall", "interval", (heartbeat, { server }) => startClient(server.url, { heartbeat })],
  ["outgoin", "outgoing", (interceptors, { server }) => startClient(server.url, { interceptors })],
  ["origin", "origins", (options) => startServer(options)],
  ["httpJSON", "httpJson", (options) => new RMIHost(options)],
  [
    "maxTimeout",
    "timeout",
    async (options) => startClient((await startServer({ connectionOptions: () => options })).url),
  ],
  ["profil", "profile", async (options) => (await connectForTest({ root: {}, ...options }))[Symbol.asyncDispose]()],
  ["header", "headers", (options, { server }) => httpBatch(server.url, options)],
  ["authorization", "auth", (options, { server }) => pingServer(server.url, options)],
  ["refresh", "refreshEvery", async (options, { server }) => (await connectPool([server.url], options)).closeWait()],
  ["idempotency", "idempotent", (options, { api }) => withOptions(api, options)],
  ["retries", "retry", (options, { client }) => keep(client, () => 1, options)],
  ["onerror", "onError", (options) => new Topic(options)],
  ["throttled", "throttle", (options) => live(() => 1, options)],
  [
    "abortSignal",
    "signal",
    (options) =>
      follow(
        live(() => 1),
        options,
      ).close(),
  ],
  ["describe", "description", (options) => checked([], () => 1, options)],
  ["timeoutMs", "timeout", (options, { client }) => void openMailbox(client, "box").receive(options)],
  ["threads", "tokens", (options) => new TaskRunner(options).close()],
];

describe("an option that does not exist is reported once, with the nearest name:", () => {
  for (const [wrong, nearest, use] of cases) {
    it(wrong, async () => {
      for (let time = 0; time < 2; time++) await use({ [wrong]: 2 }, await overSocket({}));
      expect(printed).to.deep.equal([`farcall: There is no option "${wrong}" here. Did you mean "${nearest}"?`]);
    });
  }
});
