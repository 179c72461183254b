// Dials the pricing service and sells without pause. It has no code for reconnecting: `connect` does that.
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "farcall";
import { Pricing, Stock } from "./contracts.js";

let lamps = 500;

class Shelves extends Stock {
  override async left(item: string): Promise<number> {
    return item === "lamp" ? lamps : 0;
  }
}

await using connection = await connect(process.argv[2], {
  stub: Pricing,
  root: new Shelves(),
  // After a crash, calls wait for the session to resume. A customer will not wait that long.
  timeout: 500,
  reconnect: { maxDelay: 500 },
});
connection.on("state", (state) => console.log(`the connection is ${state}`));
connection.on("session", () => console.log("a new session began, and the same proxy works again"));

const pricing = connection.root;
process.stdin.resume();
for (let order = 1; lamps > 0 && !process.stdin.readableEnded; order++) {
  const { cents, basis } = await pricing.quote("lamp");
  lamps--;
  console.log(`order ${order}: sold a lamp for $${(cents / 100).toFixed(2)} (${basis})`);
  await sleep(200);
}
process.stdin.destroy();
