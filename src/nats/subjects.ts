import { randomBytes } from "node:crypto";
import { RMIConfigurationError } from "../base/errors.js";

/** Two subjects with two names each then fit the broker's `max_control_line`, past which it drops the client. */
const MAX_NAME_BYTES = 200;

/** What `newId` and `token` make. A peer's subject is used only if its own part consists of these. */
const ID = /^[\w-]{22}$/;
const TOKEN = /^[\w%-]{1,600}$/;

/** 128 random bits, as one token. */
export function newId(): string {
  return randomBytes(16).toString("base64url");
}

/** Any name as exactly one token: dots, wildcards, spaces and all else but `[A-Za-z0-9_-]` are percent-encoded. */
function token(what: string, name: unknown): string {
  if (typeof name !== "string" || name === "" || !name.isWellFormed() || Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new RMIConfigurationError(`${what} must be text of 1 to ${MAX_NAME_BYTES} bytes`);
  }
  return name.replace(/[^\w-]+/g, (text) => Buffer.from(text).toString("hex").toUpperCase().replace(/../g, "%$&"));
}

export function topicSubject(name: string): string {
  return `farcall.topic.${token("A topic's name", name)}`;
}

/** The subjects of one service. Each end of a line has its own, and both end in the line's id, which is a secret. */
export class ServiceSubjects {
  /** Where the queue group listens. */
  readonly find: string;
  readonly #instances: string;
  readonly #clients: string;

  constructor(service: string) {
    const base = `farcall.service.${token("A service's name", service)}`;
    this.find = `${base}.find`;
    this.#instances = `${base}.instance.`;
    this.#clients = `${base}.client.`;
  }

  instance(instance: string, line: string): string {
    return `${this.#instances}${instance}.${line}`;
  }

  /** The start of the subjects on which clients with that `inbox` option listen. */
  inbox(name: string): string {
    return `${this.#clients}${token("inbox", name)}.`;
  }

  /** The line of a client's subject, or undefined for any other subject. */
  lineOfClient(subject: string | undefined): string | undefined {
    return split(subject, this.#clients, TOKEN)?.line;
  }

  /** The instance in the subject of that line's far end, or undefined for any other subject. */
  instanceOf(subject: string | undefined, line: string): string | undefined {
    const parts = split(subject, this.#instances, ID);
    return parts?.line === line ? parts.owner : undefined;
  }
}

function split(subject: string | undefined, start: string, form: RegExp): { owner: string; line: string } | undefined {
  if (!subject?.startsWith(start)) return undefined;
  const [owner, line = "", more] = subject.slice(start.length).split(".", 3);
  return form.test(owner) && ID.test(line) && more === undefined ? { owner, line } : undefined;
}
