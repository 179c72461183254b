// `npm run demo:services` runs this. It only starts and stops the services: read shop.ts and pricing.ts first.
import { Service, print } from "./service.js";

const replicas = ["A", "B", "C"].map((name) => new Service("pricing", [name, "0"]));
const urls = await Promise.all(replicas.map((replica) => replica.prints(/ws:\S+/)));
const shop = new Service("shop", urls);
await shop.prints(/healthy replicas: 3/, 6);

print("demo", "Killing replica A in the middle of a call. The call moves to another replica, and no order is lost.");
await replicas[0].prints(/asked the shop/);
await replicas[0].kill();
await shop.prints(/healthy replicas: 2/, 4);

print("demo", "Killing the other two. The shop falls back on its list price.");
await Promise.all(replicas.slice(1).map((replica) => replica.kill()));
await shop.prints(/list price/, 3);

print("demo", "Starting replica A again.");
const restarted = new Service("pricing", ["A", new URL(urls[0]).port]);
await Promise.all([restarted.prints(/listens/), shop.prints(/priced by A/, 3)]);

print("demo", "Stopping both.");
await shop.stop();
await restarted.stop();
