// One replica. It listens, and calls back into each shop over the connection that the shop opened.
import { setTimeout as sleep } from "node:timers/promises";
import { RMIServer } from "farcall/server";
import { Pricing, Stock, type Quote } from "./contracts.js";

const [name, port] = process.argv.slice(2);

class ScarcityPricing extends Pricing {
  readonly #stock: Stock;

  constructor(stock: Stock) {
    super();
    this.#stock = stock;
  }

  override async quote(item: string): Promise<Quote> {
    const left = await this.#stock.left(item);
    console.log(`${name} asked the shop, which has ${left} left`);
    // This stands for a slow query.
    await sleep(100);
    return { cents: 700 + Math.round(100_000 / (left + 1)), basis: `priced by ${name}, process ${process.pid}` };
  }
}

const server = await new RMIServer({
  port: Number(port),
  stub: Stock,
  root: (connection) => new ScarcityPricing(connection.root),
}).start();
console.log(`${name}, process ${process.pid}, listens at ${server.url}`);

// main.ts stops a service by closing its input, which also happens if main.ts dies.
process.stdin.resume().on("end", () => server.close());
