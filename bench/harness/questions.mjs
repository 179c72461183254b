// Questions and answers over any message channel: IPC to a child process, or a WebSocket to a page.

const PATIENCE_MS = 180_000;

/** The asking end. Feed it each answer with `receive`, and call `fail` when the channel is gone. */
export function createAsker(send) {
  const waiting = new Map();
  let lastId = 0;
  let failure;
  return {
    ask(name, ...args) {
      if (failure) return Promise.reject(failure);
      const id = ++lastId;
      let timer;
      return new Promise((resolve, reject) => {
        waiting.set(id, { resolve, reject });
        timer = setTimeout(() => reject(new Error(`No answer to "${name}" in ${PATIENCE_MS / 1000} s`)), PATIENCE_MS);
        send({ id, name, args });
      }).finally(() => {
        clearTimeout(timer);
        waiting.delete(id);
      });
    },
    receive({ id, result, error }) {
      if (error === undefined) waiting.get(id)?.resolve(result);
      else waiting.get(id)?.reject(new Error(error));
    },
    fail(error) {
      failure ??= error;
      for (const { reject } of waiting.values()) reject(failure);
    },
  };
}

/** The answering end: runs the function that a question names, and returns the message to send back. */
export async function answer(functions, { id, name, args }) {
  try {
    return { id, result: await functions[name](...args) };
  } catch (error) {
    return { id, error: error?.stack ?? JSON.stringify(error) ?? "undefined" };
  }
}
