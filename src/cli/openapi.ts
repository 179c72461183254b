// Fetches a server's OpenAPI document, and summarises its methods. The document is the server's, and so is not trusted.
import {
  RMICallForbiddenError,
  RMIConnectionRefusedError,
  RMIIOFailureError,
  RMITimeoutError,
  messageOf,
} from "../base/errors.js";
import { defaultLimits, limitError } from "../base/limits.js";
import { UsageError } from "./failure.js";
import type { Json } from "./json.js";

type JsonObject = { [key: string]: Json | undefined };

/** Deeper parts of a type are left out, to keep each method on one line. */
const MAX_TYPE_DEPTH = 3;

function objectAt(json: Json | undefined, ...keys: string[]): JsonObject {
  const found = keys.reduce((part, key) => (Object(part) as JsonObject)[key], json);
  return typeof found === "object" && found && !Array.isArray(found) ? found : {};
}

function documentUrl(address: string): URL {
  const url = URL.canParse(address) ? new URL(address.replace(/^ws/i, "http")) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw new UsageError("The address must start with ws://, wss://, http:// or https://, and have no user name");
  }
  url.pathname = url.pathname.replace(/\/?$/, "/openapi.json");
  return url;
}

async function readJson(response: Response): Promise<Json | undefined> {
  if (!/^application\/(problem\+)?json\b/.test(response.headers.get("content-type") ?? "")) return undefined;
  const { maxMessageBytes } = defaultLimits;
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body as unknown as AsyncIterable<Uint8Array>) {
    if ((size += chunk.length) > maxMessageBytes) throw limitError("maxMessageBytes", size, maxMessageBytes);
    chunks.push(chunk);
  }
  return JSON.parse(Buffer.concat(chunks).toString()) as Json;
}

export async function fetchOpenApi(address: string, credentials: unknown, timeout: number): Promise<Json> {
  const url = documentUrl(address);
  // The message of fetch's own error would quote the secret.
  if (credentials !== undefined && (typeof credentials !== "string" || /[^ -~]/.test(credentials))) {
    throw new UsageError("The credentials are sent in an Authorization header here, so they must be plain ASCII text");
  }
  const headers = credentials === undefined ? undefined : { authorization: `Bearer ${credentials}` };
  const signal = AbortSignal.timeout(timeout);
  let response: Response;
  let json: Json | undefined;
  try {
    json = await readJson((response = await fetch(url, { headers, signal, redirect: "manual" })));
  } catch (error) {
    if (signal.aborted) throw new RMITimeoutError(`No answer within ${timeout} ms`);
    const why = messageOf((error as Error).cause ?? error);
    throw new RMIIOFailureError(`Cannot get ${url.origin}${url.pathname} (${why}). Check that the server is running`);
  }
  const { openapi, detail } = objectAt(json);
  if (response.ok && typeof openapi === "string") return json!;
  if (typeof detail === "string") throw new RMIConnectionRefusedError(detail);
  throw new RMICallForbiddenError(
    `The server has no OpenAPI document there (status ${response.status}). Check the path, and that the server has ` +
      "`httpJson: true`, or was started with --http-json",
  );
}

/** Writes a JSON Schema as a TypeScript type. */
function typeOf(json: Json | undefined, depth = 0): string {
  const schema = objectAt(json);
  const { type, $ref, required, items, prefixItems } = schema;
  const inner = (part: Json | undefined): string => typeOf(part, depth + 1);
  const choices = schema.anyOf ?? schema.oneOf;
  const values = "const" in schema ? [schema.const] : schema.enum;
  if (depth > MAX_TYPE_DEPTH) return "…";
  if (typeof $ref === "string") return $ref.slice($ref.lastIndexOf("/") + 1);
  if (Array.isArray(values)) return values.map((value) => JSON.stringify(value)).join(" | ");
  if (Array.isArray(choices)) return choices.map(inner).join(" | ");
  if (Array.isArray(prefixItems)) return `[${prefixItems.map(inner).join(", ")}]`;
  if (type === "array") return inner(items).replace(/^[^{[].* \| .*/s, "($&)") + "[]";
  const fields = Object.entries(objectAt(schema.properties));
  if (fields.length === 0) return [type ?? "unknown"].flat().map(String).join(" | ");
  const isRequired = new Set(Array.isArray(required) ? required : []);
  return `{ ${fields.map(([key, field]) => `${key}${isRequired.has(key) ? "" : "?"}: ${inner(field)}`).join(", ")} }`;
}

export interface MethodSummary {
  /** The types of the parameters. One that may be left out ends with "?". */
  parameters?: string[];
  returns?: string;
  description?: string;
}

export function summarizeMethod(document: Json, name: string): MethodSummary {
  const operation = objectAt(document, "paths", `/${encodeURIComponent(name.toWellFormed())}`, "post");
  const body = objectAt(operation as Json, "requestBody", "content", "application/json", "schema");
  const result = typeOf(objectAt(operation as Json, "responses", "200", "content", "application/json").schema);
  const schemas = body.maxItems === 0 ? [] : body.prefixItems;
  const summary: MethodSummary = {};
  if (Array.isArray(schemas)) {
    summary.parameters = schemas.map((schema, index) => typeOf(schema) + (index < Number(body.minItems) ? "" : "?"));
  }
  if (result !== "unknown") summary.returns = result;
  if (typeof operation.description === "string") summary.description = operation.description;
  return summary;
}

/** The lines that `farcall describe` prints for a method. */
export function linesOf(name: string, { parameters, returns, description }: MethodSummary): string[] {
  const signature = `${name}${parameters ? `(${parameters.join(", ")})` : ""}${returns ? `: ${returns}` : ""}`;
  return [signature, ...(description?.split("\n") ?? []).map((line) => `    ${line}`)];
}
