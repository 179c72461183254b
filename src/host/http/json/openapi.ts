// The OpenAPI 3.1 document of a root.
import { ignore } from "../../../base/errors.js";
import { isThenable } from "../../../base/kinds.js";
import { signaturesOf, type Signature } from "../../../features/stubs/signatures.js";
import type { StandardSchema } from "../../../features/stubs/validation.js";
import { PROBLEM_TYPE } from "./problem.js";

export const LINES_TYPE = "application/x-ndjson";

type Schema = Record<string, unknown>;
type Side = "input" | "output";

/** The part of Standard JSON Schema that is used here. */
interface Convertible {
  readonly jsonSchema?: Record<Side, (options: object) => Schema>;
}

/** With this option, Zod leaves out only the part that it cannot express, such as a Date, and does not throw. */
const CONVERSION = { target: "draft-2020-12", libraryOptions: { unrepresentable: "any" } };
const COMPONENTS = "#/components/schemas/";

const PROBLEM: Schema = {
  type: "object",
  required: ["title", "status", "detail", "code", "outcome"],
  properties: {
    title: { type: "string", description: "The name of the error." },
    status: { type: "integer" },
    detail: { type: "string", description: "The message of the error." },
    code: { type: "string", description: "The code of the error, or else its name." },
    outcome: { type: "string", enum: ["not-run", "ran", "unknown"], description: "Whether the method ran." },
    issues: {
      type: "array",
      description: "What is wrong with the arguments. Each path starts with the index of an argument.",
      items: {
        type: "object",
        required: ["message", "path"],
        properties: { message: { type: "string" }, path: { type: "array", items: { type: ["string", "integer"] } } },
      },
    },
  },
};

/** Any client that is admitted may ask for the document, so the work for each schema is done once. */
function cached<Result>(compute: (schema: StandardSchema) => Result): (schema: StandardSchema) => Result {
  const results = new WeakMap<StandardSchema, Result>();
  return (schema) => {
    if (!results.has(schema)) results.set(schema, compute(schema));
    return results.get(schema)!;
  };
}

/** Returns the JSON Schema as text. One that cannot be expressed allows any value. */
function converter(side: Side): (schema: StandardSchema) => string {
  return cached((schema) => {
    try {
      const { $schema: _, $id: __, ...converted } = (schema["~standard"] as Convertible).jsonSchema![side](CONVERSION);
      return JSON.stringify(converted);
    } catch {
      return "{}";
    }
  });
}

const converters = { input: converter("input"), output: converter("output") };

/** JSON Schema cannot say that an argument may be left out, so the schema itself is asked. */
const isOptional = cached((schema) => {
  try {
    const result = schema["~standard"].validate(undefined);
    if (!isThenable(result)) return !(result as { issues?: unknown }).issues;
    result.then(undefined, ignore);
  } catch {
    // It does not accept `undefined`, then.
  }
  return false;
});

/** The named schemas of a document. A schema that refers to itself or to its `$defs` must be among them. */
class Components {
  readonly schemas = new Map<string, unknown>([["Problem", PROBLEM]]);

  /** Returns the schema for an argument or a result, or a reference to it. */
  add(schema: StandardSchema | undefined, side: Side, title: string): unknown {
    const text = schema ? converters[side](schema) : "{}";
    if (!text.includes('"$ref":"#')) return JSON.parse(text);
    const name = this.#reserve(title);
    const definitions = Object.keys((JSON.parse(text) as Schema).$defs ?? {});
    const names = new Map(definitions.map((key) => [key, this.#reserve(`${title}.${key}`)]));
    const { $defs = {}, ...own } = JSON.parse(text, (key, value: unknown) => {
      if (key !== "$ref" || typeof value !== "string" || !value.startsWith("#")) return value;
      const [, definition, rest] = /^#\/\$defs\/([^/]*)(.*)/s.exec(value) ?? [];
      const moved = names.get(definition?.replaceAll("~1", "/").replaceAll("~0", "~"));
      return COMPONENTS + (moved ? moved + rest : name + value.slice(1));
    }) as Schema;
    this.schemas.set(name, own);
    names.forEach((moved, key) => this.schemas.set(moved, ($defs as Schema)[key]));
    return { $ref: COMPONENTS + name };
  }

  /** OpenAPI allows only these characters in a name. */
  #reserve(title: string): string {
    let name = title.replace(/[^\w.-]/g, "_");
    while (this.schemas.has(name)) name += "_";
    this.schemas.set(name, {});
    return name;
  }
}

function argumentsOf(name: string, { parameters }: Signature, components: Components): Schema {
  if (!parameters) return { type: "array", items: {} };
  if (parameters.length === 0) return { type: "array", items: {}, maxItems: 0 };
  return {
    type: "array",
    prefixItems: parameters.map((schema, index) => components.add(schema, "input", `${name}.argument${index + 1}`)),
    minItems: parameters.findLastIndex((schema) => schema && !isOptional(schema)) + 1,
  };
}

function operationOf(name: string, signature: Signature, components: Components): object {
  const schema = argumentsOf(name, signature, components);
  const result = components.add(signature.returns, "output", `${name}.result`);
  const dot = name.lastIndexOf(".");
  return {
    operationId: name,
    tags: dot > 0 ? [name.slice(0, dot)] : undefined,
    description: signature.description,
    parameters: [{ $ref: "#/components/parameters/IdempotencyKey" }],
    // Generated clients send no Content-Type without a body, and the server needs that header.
    requestBody: { description: "The arguments.", required: true, content: { "application/json": { schema } } },
    responses: {
      200: {
        description: `The result. A stream is sent as ${LINES_TYPE}, with one line for each item.`,
        content: { "application/json": { schema: result } },
      },
      default: { $ref: "#/components/responses/Problem" },
    },
  };
}

export interface DocumentOptions {
  readonly title: string;
  readonly version: string;
  /** The path that comes before each method's name. */
  readonly base: string;
  readonly needsLogin: boolean;
}

export function openApiOf(root: object | undefined, { title, version, base, needsLogin }: DocumentOptions): object {
  const components = new Components();
  const paths = Array.from(root ? signaturesOf(root) : [], ([name, signature]) => [
    `/${encodeURIComponent(name.toWellFormed())}`,
    { post: operationOf(name, signature, components) },
  ]);
  return {
    openapi: "3.1.0",
    info: { title, version },
    // One leading slash, because a client reads "//name" as another host.
    servers: [{ url: base.replace(/^[/\\]*/, "/") }],
    // `authenticate` may also accept a cookie, or no credentials at all.
    security: needsLogin ? [{ bearer: [] }, {}] : [],
    paths: Object.fromEntries(paths) as object,
    components: {
      schemas: Object.fromEntries(components.schemas),
      parameters: {
        IdempotencyKey: {
          name: "Idempotency-Key",
          in: "header",
          description: "The same text on each attempt of one call. It has an effect only if the method uses it.",
          schema: { type: "string" },
        },
      },
      responses: {
        Problem: {
          description: "The request was refused, or the call failed.",
          content: { [PROBLEM_TYPE]: { schema: { $ref: `${COMPONENTS}Problem` } } },
        },
      },
      securitySchemes: needsLogin ? { bearer: { type: "http", scheme: "bearer" } } : undefined,
    },
  };
}
