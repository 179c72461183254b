// HTTP batches as a Fetch Request and Response.
import { onAbort } from "../../base/abort.js";
import type { Acceptor } from "../admission/acceptor.js";
import type { AnswerStream } from "./batch-answer.js";
import type { BatchDesk } from "./batch-desk.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";

function toReadable(answer: AnswerStream): ReadableStream<Uint8Array> {
  let cancelled = false;
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      // The client finds that the goodbye is missing. An error would only make the runtime log one.
      const chunk = await answer.next().catch(() => undefined);
      if (cancelled) return;
      if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
    cancel() {
      cancelled = true;
      answer.cancel();
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}

/** @internal */
export async function answerBatch(
  desk: BatchDesk,
  acceptor: Acceptor<Request>,
  request: Request,
  home: WorkerRequest | undefined,
): Promise<Response> {
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  let stopListening: (() => void) | undefined;
  const { status, headers, body } = await desk.answer(acceptor, {
    request,
    home,
    method: request.method,
    header: (name) => request.headers.get(name) ?? undefined,
    read: async () => (await (reader ??= request.body?.getReader())?.read())?.value,
    whenGone(cancel) {
      // Deno prints a warning for any use of the signal.
      if ("Deno" in globalThis) return;
      if (request.signal.aborted) cancel();
      else stopListening = onAbort(request.signal, cancel);
    },
  });
  // From here on, the runtime cancels the body.
  stopListening?.();
  return new Response(typeof body === "object" && "next" in body ? toReadable(body) : body, { status, headers });
}
