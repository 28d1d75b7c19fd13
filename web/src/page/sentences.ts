/** What the page says of its progress, and of each thing that can go wrong. */

import { type Fault, type Progress, SilentWoodError } from "../client/index";

export const STAGES: Record<Progress["stage"], string> = {
  "making keys": "Making your keys. You can fill in the form meanwhile.",
  "sending keys": "Sending your public keys. This is needed only once.",
  asking: "Asking the model…",
  retrying: "The server is away or busy. Trying again…",
};

const BUSY = "The server is too busy to answer. Try again in a minute.";
const CHANGED = "The server's model has changed since this page was opened. Reload the page.";

const FAULTS: Partial<Record<Fault, string>> = {
  unavailable:
    "The server cannot be reached. Check your connection, and try again. If this lasts, whoever runs the server should check its certificate and its --web-origin.",
  digest:
    "The server's model is not the one that this page was made for, so nothing of yours was sent. Tell whoever runs this page.",
  unauthenticated: "The server does not accept this token. Check it, and connect again.",
  over_budget: "You have asked as many questions as the server allows for now. Try again later.",
  stale_manifest: CHANGED,
  upgrade: "This page is too old for the server's model. Tell whoever runs this page.",
  busy: BUSY,
  idle: "Your connection was too slow for the server. Try again.",
  draining: "The server is shutting down. Try again in a minute.",
  internal: "The server failed to answer. Try again, or tell whoever runs it.",
};

export function sentence(error: unknown): string {
  const said = error instanceof Error ? error.message : String(error);
  const known = error instanceof SilentWoodError ? FAULTS[error.fault] : undefined;
  return known ?? `${said.charAt(0).toUpperCase()}${said.slice(1)}.`;
}
