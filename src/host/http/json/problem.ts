// Errors as "problem details" (RFC 9457), and their statuses.
import { RMIError, isFailure, messageOf, type Outcome } from "../../../base/errors.js";
import { headersFor, type HttpResponse } from "../messages.js";
import type { Json } from "./forms.js";

export const PROBLEM_TYPE = "application/problem+json";

/** The statuses of the library's errors for a call that did not run. Only such a call is safe to correct and repeat. */
const NOT_RUN_STATUSES: Record<string, number> = {
  RMI_CALL_FORBIDDEN: 403,
  RMI_VALIDATION: 422,
  RMI_TRANSFER: 422,
  RMI_LIMIT: 429,
  RMI_IO_FAILURE: 503,
  RMI_RESOURCE_UNAVAILABLE: 503,
};

/** The status for what a call rejected with. An error of the program's chooses one with its `status` field. */
export function statusOf(error: unknown): number {
  const { status } = Object(error) as { status?: unknown };
  if (Number.isInteger(status) && (status as number) >= 400 && (status as number) < 600) return status as number;
  if (!(error instanceof RMIError)) return 500;
  const isLibrarys = Boolean(isFailure(error));
  // The library forbids a call only if there is no such method. The program's interceptors throw the same class.
  if (isLibrarys && error.code === "RMI_CALL_FORBIDDEN" && error.outcome === "not-run") return 404;
  // A method may itself refuse its caller or an argument with these.
  const isVerdict = !isLibrarys && /^RMI_(CALL_FORBIDDEN|VALIDATION)$/.test(error.code);
  if (error.outcome === "not-run" || isVerdict) return NOT_RUN_STATUSES[error.code] ?? 500;
  return error.code === "RMI_TIMEOUT" ? 504 : 500;
}

/** `json` is the JSON form of the error, whose own fields become members of the problem. */
export function toProblem(status: number, error: unknown, json: Json): Json {
  const isRecord = typeof json === "object" && json !== null && !Array.isArray(json);
  const { name, message, code, stack: _, ...fields } = isRecord ? json : ({ value: json } as Record<string, Json>);
  const title = typeof name === "string" ? name : "Error";
  const outcome: Outcome = error instanceof RMIError ? error.outcome : "ran";
  const detail = typeof message === "string" ? message : messageOf(error);
  const members = {
    title,
    status,
    detail,
    code: typeof code === "string" || typeof code === "number" ? `${code}` : title,
  };
  return { ...members, ...fields, ...members, outcome };
}

export function problemHeaders(status: number): Record<string, string> {
  return headersFor(status, PROBLEM_TYPE, "Bearer");
}

/** The response for a request that is refused before its call starts. */
export function problem(status: number, error: RMIError, headers?: Record<string, string>): HttpResponse {
  const { name, message, code, reason } = error;
  const body = toProblem(status, new RMIError(), { name, message, code, ...(reason && { reason }) });
  return { status, headers: { ...problemHeaders(status), ...headers }, body: `${JSON.stringify(body)}\n` };
}
