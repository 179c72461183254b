// farcall making and calling an object in one round trip. On loopback that saves less than it costs.
import { connect as connectTo, pipeline, release } from "../../dist/node/index.js";

export { serve } from "./farcall.mjs";

export async function connect(url) {
  const api = pipeline((await connectTo(url)).root);
  return {
    add: (a, b) => api.add(a, b),
    async useCounter(start) {
      const counter = api.counter(start);
      const next = await counter.next();
      release(await counter);
      return next;
    },
  };
}
