// Connects to every replica of the pricing service and sells without pause. It has no code for choosing a replica, for
// repeating a call or for reconnecting: the pool does that.
import { setTimeout as sleep } from "node:timers/promises";
import { connectPool } from "farcall/pool";
import { Pricing, Stock } from "./contracts.js";

let lamps = 500;

class Shelves extends Stock {
  override async left(item: string): Promise<number> {
    return item === "lamp" ? lamps : 0;
  }
}

await using pool = await connectPool(process.argv.slice(2), {
  stub: Pricing,
  root: new Shelves(),
  // This ends a call whose replica has died while there is no other to move to.
  timeout: 5000,
});

const pricing = pool.root;
process.stdin.resume();
for (let order = 1; lamps > 0 && !process.stdin.readableEnded; order++) {
  const { cents, basis } = await pricing.quote("lamp");
  lamps--;
  const healthy = pool.members.filter((member) => member.healthy).length;
  console.log(`order ${order}: sold a lamp for $${(cents / 100).toFixed(2)} (${basis}); healthy replicas: ${healthy}`);
  await sleep(100);
}
process.stdin.destroy();
