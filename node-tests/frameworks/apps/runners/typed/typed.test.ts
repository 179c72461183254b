import { expect, it } from "@jest/globals";
import { RemoteObject, declared, defineStub, type Remote } from "farcall";
import type { RMIServerOptions } from "farcall/server";
import { connectForTest } from "farcall/testing";

class Account extends RemoteObject {
  constructor(private readonly user: string) {
    super();
  }
  whoAmI() {
    return this.user;
  }
}

it("takes the type of the root from the server's options", async () => {
  const { root, close } = await connectForTest(
    {
      authenticate: (_token, request) => request.headers.cookie ?? "nobody",
      root: (connection) => new Account(connection.identity),
    },
    { headers: { cookie: "ada" } },
  );
  const account: Remote<Account> = root;
  // @ts-expect-error: there is no such method.
  expect(root.whoAreYou).toBe(undefined);
  expect(await account.whoAmI()).toBe("ada");
  await close();
});

it("takes the options of an RMIServer", async () => {
  const options: RMIServerOptions = {
    port: 1,
    authenticate: (_token, { headers }) => headers.host,
    root: new Account("bo"),
  };
  const { root, close } = await connectForTest<Account>(options);
  expect(await root.whoAmI()).toBe("bo");
  await close();
});

it("gives an instance of the stub class", async () => {
  class Greeter {
    greet(): Promise<string> {
      return declared();
    }
  }
  defineStub(Greeter, "Greeter");
  class Server extends Greeter {
    override async greet() {
      return "hello";
    }
  }
  const { root, close } = await connectForTest({ root: new Server() }, { stub: Greeter });
  const greeter: Greeter = root;
  expect([greeter instanceof Greeter, await greeter.greet()]).toEqual([true, "hello"]);
  await close();
});
