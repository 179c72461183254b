// `npm run demo:services` runs this. It only starts and stops the services: read shop.ts and pricing.ts first.
import { Service, print } from "./service.js";

let pricing = new Service("pricing", "0");
const url = await pricing.prints(/ws:\S+/);
const shop = new Service("shop", url);
await shop.prints(/priced by/, 3);

print("demo", "Killing the pricing service. The shop falls back on its list price.");
await pricing.kill();
await shop.prints(/list price/, 3);

print("demo", "Starting the pricing service again.");
pricing = new Service("pricing", new URL(url).port);
await Promise.all([pricing.prints(/listens/), shop.prints(/priced by/, 3)]);

print("demo", "Stopping both.");
await shop.stop();
await pricing.stop();
