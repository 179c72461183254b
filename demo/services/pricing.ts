// Listens, and calls back into each shop over the connection that the shop opened.
import { RMIServer } from "farcall/server";
import { Pricing, Stock, type Quote } from "./contracts.js";

class ScarcityPricing extends Pricing {
  readonly #stock: Stock;

  constructor(stock: Stock) {
    super();
    this.#stock = stock;
  }

  override async quote(item: string): Promise<Quote> {
    const left = await this.#stock.left(item);
    console.log(`asked the shop, which has ${left} left`);
    return { cents: 700 + Math.round(100_000 / (left + 1)), basis: `priced by process ${process.pid}` };
  }
}

const server = await new RMIServer({
  port: Number(process.argv[2]),
  stub: Stock,
  root: (connection) => new ScarcityPricing(connection.root),
}).start();
console.log(`process ${process.pid} listens at ${server.url}`);

// main.ts stops a service by closing its input, which also happens if main.ts dies.
process.stdin.resume().on("end", () => server.close());
