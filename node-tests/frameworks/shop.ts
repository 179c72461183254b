import { Topic, currentCall, defineStub, defineValueClass } from "farcall";
import { startServer } from "../support/connections.js";

/** The server that the apps call. They have classes of their own under these names. */
export async function startShop() {
  const news = new Topic<string>();
  const server = await startServer({ root: new Shop(news), onCallError() {} });
  return { server, news };
}

class SoldOut extends Error {}
defineValueClass(SoldOut, "SoldOut");

class Shop {
  readonly #news: Topic<string>;
  constructor(news: Topic<string>) {
    this.#news = news;
  }
  motto() {
    return "all day";
  }
  buy() {
    throw new SoldOut();
  }
  never() {
    return new Promise(() => {});
  }
  metadata() {
    return currentCall()!.metadata;
  }
  async *prices() {
    yield* [3, 2];
  }
  watch(listener) {
    return this.#news.subscribe(listener);
  }
}
defineStub(Shop, "Shop");
