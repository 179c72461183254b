import { remote } from "farcall";
import { RMIHost } from "farcall/host";

const host = new RMIHost({
  profile: "public",
  authenticate: (key) => (key === "key-of-ada" ? "ada" : undefined),
  root: ({ identity }) => ({
    account: () => remote({ name: () => identity }),
    greet: (name: string) => `Hello, ${name}`,
  }),
});

export const POST = (request: Request) => host.fetch(request);
