import { useState, type ReactNode } from "react";
import { logIn, type Session } from "./connection.js";
import { explainLogin } from "./problems.js";

export function Login({ reason, onDone }: { reason?: string; onDone: (session: Session) => void }): ReactNode {
  const [name, setName] = useState(localStorage.getItem("name") ?? "");
  const [passcode, setPasscode] = useState("");
  const [problem, setProblem] = useState(reason);
  const [busy, setBusy] = useState(false);

  async function submit(): Promise<void> {
    if (busy) return;
    setBusy(true);
    setProblem(undefined);
    try {
      onDone(await logIn(`${name}:${passcode}`));
    } catch (error) {
      setProblem(explainLogin(error, false));
      setBusy(false);
    }
  }

  return (
    <form className="login" onSubmit={(event) => (event.preventDefault(), void submit())}>
      <h1>Board</h1>
      <p>Join with your team's passcode.</p>
      <label>
        Your name
        <input
          value={name}
          onChange={({ target }) => setName(target.value)}
          required
          maxLength={40}
          pattern="[^:]*[^:\s][^:]*"
          title="A name without a colon"
          autoFocus={!name}
          autoComplete="username"
        />
      </label>
      <label>
        Passcode
        <input
          value={passcode}
          onChange={({ target }) => setPasscode(target.value)}
          required
          type="password"
          autoFocus={Boolean(name)}
          autoComplete="current-password"
        />
      </label>
      {problem && <p role="alert">{problem}</p>}
      <button className="primary" aria-disabled={busy}>
        Log in
      </button>
    </form>
  );
}
