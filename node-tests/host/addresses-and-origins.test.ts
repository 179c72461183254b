import { expect } from "chai";
import { RMIConfigurationError, connect } from "farcall";
import { RMIServer } from "farcall/server";
import { startClient, startServer } from "../support/connections.js";
import { printed } from "../support/printed.js";
import { rejection } from "../support/waiting.js";

describe("a clientAddress that returns a proxy's whole header", () => {
  const limits = { maxConnectionsPerAddress: 1 };
  const from = (header: string) => ({ headers: { "x-forwarded-for": header } });
  const header = ({ headers }) => headers["x-forwarded-for"];
  const forms: Record<string, [clientAddress: (request) => any, write: (claimed: string, real: string) => string]> = {
    "X-Forwarded-For": [header, (claimed, real) => `${claimed}, ${real}`],
    "a long list": [header, (claimed, real) => `${`${claimed},`.repeat(50)}${real}`],
    Forwarded: [header, (claimed, real) => `for=${claimed}, by=${claimed};For="${real}:4711";proto=https`],
    "an array": [(request) => header(request).split(","), (claimed, real) => `${claimed},${real}`],
  };

  for (const [name, [clientAddress, write]] of Object.entries(forms)) {
    it(`counts the address that the proxy added, and warns once: ${name}`, async () => {
      const { url } = await startServer({ clientAddress, limits });
      await startClient(url, from(write("198.51.100.1", "192.0.2.1")));
      for (const text of [write("198.51.100.2", "192.0.2.1"), "192.0.2.1"]) {
        expect((await rejection(startClient(url, from(text)))).message).to.include("maxConnectionsPerAddress");
      }
      await startClient(url, from(write("198.51.100.1", "192.0.2.2")));
      expect(printed).to.have.length(1);
      expect(printed[0]).to.include("clientAddress").and.include("last");
    });
  }

  it("is refused with a clear error if it is a promise", async () => {
    const errors: unknown[] = [];
    const clientAddress: any = async () => "192.0.2.1";
    const { url } = await startServer({ clientAddress, onError: (error) => errors.push(error) });
    expect((await rejection(connect(url))).message).to.include("clientAddress must return a string");
    expect(errors[0]).to.be.instanceOf(RMIConfigurationError);
  });
});

describe("the advice in the refusal of an origin", () => {
  const page = (origin: string) => ({ headers: { origin } });

  for (const origin of ["file://", "app://", "capacitor://localhost", "https://example.com:443", "HTTP://A.example"]) {
    it(`works for ${origin}`, async () => {
      const { message } = await rejection(connect((await startServer()).url, page(origin)));
      expect(message).to.include("Add it to the server's `origins`");
      const { url } = await startServer({ origins: [origin], profile: "trusted" });
      await startClient(url, page(origin));
      for (const other of ["null", "https://b.example", "other://"]) await rejection(connect(url, page(other)));
    });
  }

  it("names a function for an origin that no list can hold, and the risk of null", async () => {
    const { url } = await startServer();
    expect((await rejection(connect(url, page("example.com:8080")))).message).to.include("a function");
    expect((await rejection(connect(url, page("null")))).message).to.include("any site");
  });

  it("does not let the path of one file stand for all files", () => {
    expect(() => new RMIServer({ origins: ["file:///app/index.html"] })).to.throw(RMIConfigurationError, '"file://"');
  });
});
