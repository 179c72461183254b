import { expect } from "chai";
import { Api } from "../../fixtures/fuzz/api.js";
import { mapMessages } from "../../fixtures/fuzz/maps.js";
import { Random } from "../../fixtures/network/random.js";
import { startServer } from "../../support/connections.js";
import { RawPeer, lower, type } from "../../support/raw-peer.js";
import { until } from "../../support/waiting.js";

describe("random plans of maps", () => {
  it("each get a reply, and leave nothing behind", async () => {
    const server = await startServer({ root: new Api(), reconnect: false, onCallError() {} });
    const raw = await RawPeer.connect(server.url);
    const endings = new Set<string>();
    for (let number = 0; number < 300; number++) {
      const random = new Random(number);
      const id = 2 * number;
      raw.send(...mapMessages(random, id, () => lower(random.pick([null, "text", [[]], { child: [1] }]))));
      const reply = await raw.reply(id + 2).catch(() => undefined);
      const sent = raw.messages.find(([kind, of]) => kind <= type.FAIL && of === id + 2);
      expect(sent, `case ${number}`).not.to.equal(undefined);
      endings.add(sent![0] === type.RETURN ? "result" : reply!.value.name);
      raw.messages.length = 0;
      raw.send([type.FORGET, id + 1]);
    }
    expect([...endings]).to.include.members(["result", "RangeError", "RMIProtocolError", "RMICallForbiddenError"]);
    raw.socket.close();
    await until(() => server.statistics.heldBytes === 0);
  });
});
