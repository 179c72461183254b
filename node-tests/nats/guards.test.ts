import { readFileSync } from "node:fs";
import { headers } from "@nats-io/transport-node";
import { expect } from "chai";
import fc from "fast-check";
import { RMIConnectionRefusedError, RMILimitError, RMIProtocolError } from "farcall";
import { connectOverNats, natsTopic, serveOnNats } from "farcall/nats";
import { CLOSE, FIND, FOUND, dataPacket } from "../../src/nats/packets.js";
import { newId } from "../../src/nats/subjects.js";
import { overNats, startNats, startNatsClient, startService } from "../support/nats.js";
import { deferred, rejection, until } from "../support/waiting.js";

const BASE = "farcall.service.test";
const root = { echo: (value) => value };
const data = (header: object, size: number) =>
  dataPacket({ position: 0, received: 0, remaining: 0, ...header }, new Uint8Array(size));

/** A service with an honest client, and a way to send it packets by hand. */
async function setUp() {
  const errors: unknown[] = [];
  const setup = await overNats(root, { onError: (error) => errors.push(error), probeInterval: 600_000 });
  const raw = await setup.broker.connect();
  async function findLine() {
    const reply = `${BASE}.client.raw.${newId()}`;
    const kinds: number[] = [];
    const found = deferred<string>();
    raw.subscribe(reply, {
      callback(_error, message) {
        kinds.push(message.data[0]);
        found.resolve(message.reply);
      },
    });
    raw.publish(`${BASE}.find`, Uint8Array.of(FIND), { reply });
    const subject = await found.promise;
    return {
      subject,
      send: (packet: Uint8Array, options = {}) => raw.publish(subject, packet, { reply, ...options }),
      closed: () => until(() => kinds.includes(CLOSE)),
    };
  }
  return { ...setup, raw, errors, findLine };
}

describe("a service on NATS, given bad input,", () => {
  it("publishes to no reply subject but a client's of its own", async () => {
    const { raw, far, api, findLine } = await setUp();
    const { subject } = await findLine();
    const id = subject.split(".").at(-1);
    const foreign = [
      undefined,
      "orders.delete",
      "_INBOX.x",
      `farcall.service.other.client.raw.${id}`,
      `${BASE}.find`,
      subject,
      `${BASE}.client.*.${id}`,
      `${BASE}.client.raw.>`,
      `${BASE}.client.raw.${id}.more`,
      `${BASE}.client.${"x".repeat(3000)}.${id}`,
    ];
    const subjects: string[] = [];
    const publish = far.publish.bind(far);
    far.publish = (to, ...rest) => {
      subjects.push(to);
      publish(to, ...rest);
    };
    for (const reply of foreign) {
      raw.publish(`${BASE}.find`, Uint8Array.of(FIND), { reply });
      for (const packet of [Uint8Array.of(FIND), data({}, 10), data({ position: 5 }, 10)]) {
        raw.publish(subject, packet, { reply });
      }
    }
    await raw.flush();
    expect(await api.echo(1)).to.equal(1);
    expect(subjects.filter((to) => !to.startsWith(`${BASE}.client.default.`))).to.deep.equal([]);
  });

  for (const [what, packets, Failure] of [
    ["announces a large message before it is admitted", [data({ remaining: 20_000 }, 1)], RMILimitError],
    ["announces 4 GiB", [data({ remaining: 2 ** 32 - 1 }, 1)], RMILimitError],
    ["sends more than it announced", [data({ remaining: 5 }, 1), data({ position: 1 }, 50)], RMIProtocolError],
    ["confirms what was never sent", [data({ received: 1000 }, 1)], RMIProtocolError],
  ] as const) {
    it(`closes the line of a client that ${what}`, async () => {
      const { errors, api, findLine } = await setUp();
      const line = await findLine();
      for (const packet of packets) line.send(packet);
      await line.closed();
      expect(errors).to.have.length(1);
      expect(errors[0]).to.be.instanceOf(Failure);
      expect(await api.echo(1)).to.equal(1);
    });
  }

  it("serves on through random packets", async () => {
    const { raw, api, service, findLine } = await setUp();
    const count = fc.nat({ max: 40 });
    const packet = fc.oneof(
      fc.uint8Array({ maxLength: 40 }),
      fc
        .tuple(fc.record({ position: count, received: count, remaining: count }), fc.uint8Array())
        .map(([header, part]) => dataPacket(header, part)),
    );
    for (const packets of fc.sample(fc.array(packet), { seed: 8, numRuns: 150 })) {
      const line = await findLine();
      for (const each of packets) line.send(each, each.length % 2 ? { headers: headers(503, "forged") } : {});
    }
    await raw.flush();
    expect(await api.echo(1)).to.equal(1);
    expect(service.connections).to.have.length(1);
  });
});

describe("a client on NATS", () => {
  it("sends its credentials to no subject but an instance's of its service", async () => {
    const broker = await startNats();
    const nats = await broker.connect();
    const leaks: string[] = [];
    nats.subscribe("elsewhere", { callback: (_error, { subject }) => void leaks.push(subject) });
    const answered = deferred();
    nats.subscribe(`${BASE}.find`, {
      max: 1,
      callback: (_error, message) => answered.resolve(message.respond(Uint8Array.of(FOUND), { reply: "elsewhere" })),
    });
    const connecting = startNatsClient(nats, "test", { auth: "secret" });
    await answered.promise;
    await startService(nats, "test", { root });
    expect(await (await connecting).root.echo(1)).to.equal(1);
    expect(leaks).to.deep.equal([]);
  });
});

describe("the permissions in docs/how-to/scale-out.md", () => {
  async function startGuarded() {
    const page = readFileSync(new URL("../../docs/how-to/scale-out.md", import.meta.url), "utf8");
    const config = /^```conf\n(.*?)^```$/ms.exec(page)![1].replaceAll(/\$\w+_PASSWORD/g, "secret");
    const broker = await startNats({ config });
    const as = (user: string) => broker.connect({ user, pass: "secret" });
    const [billing, gateway] = [await as("billing"), await as("gateway")];
    await startService(billing, "billing", { root });
    return { billing, gateway };
  }

  it("let the gateway call the service and hear its topic", async () => {
    const { billing, gateway } = await startGuarded();
    const heard = deferred();
    natsTopic(gateway, "invoices").subscribe(heard.resolve);
    const client = await startNatsClient(gateway, "billing", { inbox: "gateway" });
    expect(await client.root.echo(1)).to.equal(1);
    natsTopic(billing, "invoices").publish("paid");
    expect(await heard.promise).to.equal("paid");
  });

  it("forbid the rest, and the errors say so", async () => {
    const { gateway } = await startGuarded();
    for (const [service, inbox] of [
      ["billing", "reports"],
      ["payroll", "gateway"],
    ]) {
      const error = await rejection(connectOverNats(gateway, service, { inbox }));
      expect(error).to.be.instanceOf(RMIConnectionRefusedError);
      expect(error.message).to.include("Permissions Violation");
    }
    expect((await rejection(serveOnNats(gateway, "billing"))).message).to.include("Permissions Violation");
    const denied = deferred();
    natsTopic(gateway, "invoices", { onError: denied.resolve }).publish("forged");
    expect((await denied.promise).message).to.include("Permissions Violation");
  });
});
