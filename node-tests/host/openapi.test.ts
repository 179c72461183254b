import { expect } from "chai";
import { trackerOptions } from "../fixtures/openapi/tracker.js";
import { startHttp } from "../support/batches.js";
import { startServer } from "../support/connections.js";
import { serverKinds, startJsonServer } from "../support/json-calls.js";

const as = (token: string) => ({ headers: { authorization: `Bearer ${token}` } });
const bodyOf = (document: any, name: string) =>
  document.paths[`/${name}`].post.requestBody.content["application/json"].schema;

for (const kind of serverKinds) {
  describe(`the OpenAPI document of an ${kind}`, () => {
    const start = async () => {
      const { send } = await startJsonServer(kind, { ...trackerOptions, name: "tracker", version: "1.2" });
      return { send, documentFor: async (token: string) => (await send("/openapi.json", as(token))).json() };
    };

    it("lists what that caller's root offers, and only to a caller who is admitted", async () => {
      const { send, documentFor } = await start();
      const [user, admin] = [await documentFor("ada"), await documentFor("admin")];
      const names = ["ping", "issue", "open", "issues.rename", "issues.file", "issues.since", "issues.stats.count"];
      expect(user.paths).to.have.all.keys(names.map((name) => `/${name}`));
      expect(admin.paths).to.include.keys("/admin.wipe");
      expect(user).to.deep.include({
        openapi: "3.1.0",
        info: { title: "tracker", version: "1.2" },
        servers: [{ url: "/rpc" }],
      });
      expect((await send("/openapi.json")).status).to.equal(401);
      expect((await send("/openapi.json", { method: "POST", ...as("ada") })).status).to.equal(405);
    });

    it("has the schemas and descriptions, and allows anything where a schema cannot be expressed", async () => {
      const document = await (await start()).documentFor("ada");
      const { description, tags, responses } = document.paths["/issues.rename"].post;
      expect([description, tags]).to.deep.equal(["Changes an issue's title.", ["issues"]]);
      expect(responses[200].content["application/json"].schema.properties.title).to.deep.equal({ type: "string" });
      expect(bodyOf(document, "issues.rename")).to.deep.include({
        prefixItems: [{ type: "number" }, { type: "string", minLength: 1 }, { type: "boolean" }],
        minItems: 2,
      });
      expect(bodyOf(document, "issues.stats.count").prefixItems).to.deep.equal([{ type: "string" }]);
      expect(bodyOf(document, "issues.since").prefixItems).to.deep.equal([{}, {}]);
    });

    it("has references that lead to the right schemas", async () => {
      const document = await (await start()).documentFor("ada");
      const follow = ({ $ref }: any) =>
        $ref
          .split("/")
          .slice(1)
          .reduce((part: any, key: string) => part[key], document);
      const tree = follow(bodyOf(document, "issues.file").prefixItems[0]);
      expect(follow(tree.properties.children.items)).to.equal(tree);
      expect(follow(tree.properties.label).enum).to.deep.equal(["bug", "idea"]);
    });
  });
}

describe("plain JSON on a shared HTTP server", () => {
  it("takes the calls and the document below its path, and leaves the rest to the program", async () => {
    const { server: httpServer, url } = await startHttp((_request, response) => response.end("the app"));
    await startServer({ httpServer, path: "/rpc", httpJson: true, root: { ping: () => "pong" } });
    const json = { method: "POST", headers: { "content-type": "application/json" } };
    const textOf = async (path: string, init?: RequestInit) => (await fetch(url + path, init)).text();
    expect(await textOf("/rpc/ping", json)).to.equal('"pong"\n');
    expect(await textOf("/rpc/openapi.json")).to.include('"/ping"');
    for (const path of ["/ping", "/rpcs/ping", "/rpc/more/ping"]) expect(await textOf(path, json)).to.equal("the app");
    for (const path of ["/rpc/ping", "/openapi.json"]) expect(await textOf(path)).to.equal("the app");
  });
});
