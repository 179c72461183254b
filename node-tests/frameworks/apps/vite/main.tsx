import { StrictMode } from "react";
import { createRoot } from "react-dom/client";
import { App } from "./app.js";

createRoot(document.querySelector("output")!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
