import { expect } from "chai";
import {
  RMIConfigurationError,
  RMITimeoutError,
  currentCall,
  httpBatch,
  mapRemote,
  namespace,
  oneWay,
  pipeline,
  remote,
  withOptions,
} from "farcall";
import { startClient, startServer } from "../../support/connections.js";
import { rejection, until } from "../../support/waiting.js";

const starts = {
  "a pipeline": async (url: string) => pipeline((await startClient(url)).root),
  "an HTTP batch": async (url: string) => httpBatch(url),
};

for (const [name, open] of Object.entries(starts)) {
  describe(`call options in ${name}`, () => {
    async function start() {
      const seen: unknown[] = [];
      const methods = () => ({ note: () => seen.push(currentCall()!.metadata.tag), hang: () => new Promise(() => {}) });
      const user = () => remote({ ...methods(), friend: user });
      const root = { ...methods(), files: namespace(methods()), user, users: () => [user()] };
      const { url } = await startServer({ root, httpBatch: true, asyncContext: true, closeTimeout: 0 });
      return { api: (await open(url)) as any, seen };
    }
    const places = {
      "its start": (api) => api,
      "a namespace": (api) => api.files,
      "a pending result": (api) => api.user(),
    };

    for (const [where, choose] of Object.entries(places)) {
      it(`apply to the calls on ${where}`, async () => {
        const { api, seen } = await start();
        const reason = new Error("No longer wanted");
        expect(await rejection(withOptions(choose(api), { signal: AbortSignal.abort(reason) }).note())).to.equal(
          reason,
        );
        expect(await rejection(withOptions(choose(api), { timeout: 20 }).hang())).to.be.instanceOf(RMITimeoutError);
        await withOptions(withOptions(choose(api), { metadata: { tag: "kept" } }), { timeout: 60_000 }).note();
        expect(await oneWay<any>(choose(api)).note()).to.equal(undefined);
        await until(() => seen.length === 2);
        expect(seen).to.deep.equal(["kept", undefined]);
      });
    }

    it("go on down the chain, and leave the original as it was", async () => {
      const { api, seen } = await start();
      const user = api.user();
      await Promise.all([
        withOptions(user, { metadata: { tag: "view" } })
          .friend()
          .note(),
        user.note(),
      ]);
      expect(seen).to.have.members(["view", undefined]);
    });

    it("are refused within a map, which is one call", async () => {
      const { api } = await start();
      const options = { timeout: 60_000 };
      const note = (user: any) => user.note();
      expect(() => mapRemote(withOptions(api.users(), options), note)).to.throw(
        RMIConfigurationError,
        /takes its options/,
      );
      expect(() => mapRemote(api.users(), (user: any) => note(withOptions(user, options)))).to.throw(
        /takes its options/,
      );
      expect(await mapRemote(withOptions(api, options).users(), note)).to.deep.equal([1]);
    });
  });
}
