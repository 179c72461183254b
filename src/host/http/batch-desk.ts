import type { Origins } from "../admission/origins.js";
import { HttpHandler } from "./handler.js";

/** @internal A handler of batches only, until the host makes its own `HttpHandler`. */
export class BatchDesk extends HttpHandler {
  constructor(origins: Origins | undefined) {
    super({ origins, httpBatch: true });
  }
}
