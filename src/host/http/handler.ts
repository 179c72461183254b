// The entry point for plain HTTP requests on every runtime: routing, the origin check and CORS.
import { RMIConnectionRefusedError, messageOf } from "../../base/errors.js";
import { isBatchType } from "../../transports/http/batch-format.js";
import type { Acceptor } from "../admission/acceptor.js";
import { originCheck, type Origins } from "../admission/origins.js";
import { encodePath, pathIn } from "../admission/paths.js";
import { isOwnRefusal } from "../admission/refusals.js";
import { refuseBatch, serveBatch } from "./batch.js";
import { OPENAPI_FILE, serveJson, type JsonTarget } from "./json/call.js";
import { problem } from "./json/problem.js";
import type { HttpRequest, HttpResponse } from "./messages.js";

/** @internal */
export interface HttpOptions {
  readonly path?: string | undefined;
  readonly origins?: Origins | undefined;
  readonly httpBatch?: boolean | undefined;
  readonly httpJson?: boolean | undefined;
}

/** @internal What a request is addressed to. */
export type Target = "batch" | JsonTarget;

/** @internal */
export class HttpHandler {
  readonly #path: string | undefined;
  readonly #servesBatches: boolean;
  readonly #servesJson: boolean;
  readonly #checkOrigin: (origin: string | undefined) => void;
  readonly #allowsAllOrigins: boolean;

  constructor({ path, origins, httpBatch = false, httpJson = false }: HttpOptions) {
    this.#path = path === undefined ? undefined : encodePath(path);
    this.#servesBatches = httpBatch;
    this.#servesJson = httpJson;
    this.#checkOrigin = originCheck(origins);
    this.#allowsAllOrigins = [origins].flat().includes("*");
  }

  /** Returns nothing if the request is not for this handler. `url` is the request's path, with or without a query. */
  targetOf(url: string, contentType: string | null | undefined): Target | undefined {
    const path = pathIn(url);
    const own = this.#path;
    const batch = this.#servesBatches && (own === undefined || path === own) ? "batch" : undefined;
    if (!this.#servesJson || isBatchType(contentType)) return batch;
    const slash = path.lastIndexOf("/");
    const base = path.slice(0, slash);
    const name = path.slice(slash + 1);
    const isBelow = own === undefined || base === own.replace(/\/$/, "");
    if (isBelow && name) return { base, name };
    // A JSON request that lacks the method's name gets an error in JSON, which shows where to put it.
    const lacksName = (isBelow || path === own) && /json/i.test(contentType ?? "");
    return lacksName ? { base: isBelow ? base : path, name: "" } : batch;
  }

  /** Never rejects. */
  async respond<Request>(
    acceptor: Acceptor<Request>,
    target: Target,
    request: HttpRequest<Request>,
  ): Promise<HttpResponse> {
    const origin = request.header("origin");
    let response = this.#refuseOrigin(acceptor, target, origin);
    if (!response) {
      if (request.method === "OPTIONS") response = preflight(target, request);
      else response = await (target === "batch" ? serveBatch(acceptor, request) : serveJson(acceptor, request, target));
      this.#allowOrigin(response.headers, origin);
    }
    response.headers["cache-control"] = "no-store";
    response.headers["x-content-type-options"] = "nosniff";
    return response;
  }

  #refuseOrigin<Request>(
    acceptor: Acceptor<Request>,
    target: Target,
    origin: string | undefined,
  ): HttpResponse | undefined {
    try {
      this.#checkOrigin(origin);
      return undefined;
    } catch (cause) {
      acceptor.counts.refusals++;
      acceptor.report(cause);
      const why = isOwnRefusal(cause) ? messageOf(cause) : "the origin is not allowed";
      const error = new RMIConnectionRefusedError(`The server refused the connection: ${why}`);
      return target === "batch" ? refuseBatch(403, error) : problem(403, error);
    }
  }

  /** With `"*"`, browsers send no cookies. */
  #allowOrigin(headers: Record<string, string>, origin: string | undefined): void {
    if (this.#allowsAllOrigins) headers["access-control-allow-origin"] = "*";
    else if (origin !== undefined) {
      headers["access-control-allow-origin"] = origin;
      headers["access-control-allow-credentials"] = "true";
      headers.vary = "origin";
    }
  }
}

/** @internal The one HTTP method, other than OPTIONS, that a target answers. */
export function methodOf(target: Target): string {
  return target !== "batch" && target.name === OPENAPI_FILE ? "GET" : "POST";
}

function preflight(target: Target, request: HttpRequest<unknown>): HttpResponse {
  const method = methodOf(target);
  const headers = {
    allow: `${method}, OPTIONS`,
    "access-control-allow-methods": method,
    "access-control-allow-headers": request.header("access-control-request-headers") ?? "content-type",
    "access-control-max-age": "600",
  };
  return { status: 204, headers };
}
