/** What can go wrong. A message is one line, and never holds a private value. */

/** Why a server refused. docs/protocol.md says when it gives each. */
export const REASONS = [
  "internal",
  "malformed",
  "stale_manifest",
  "unknown_keys",
  "busy",
  "over_budget",
  "unauthenticated",
  "idle",
  "draining",
  "no_bulk",
  "upgrade",
] as const;

/**
 * A server's reason, or one of the client's own:
 * `input` for a bad row or option, `digest` for a model that is not the pinned one, `protocol` for a server
 * that broke the protocol, `unavailable` for one that is lost, and `unsupported` for what this browser or
 * this client cannot do.
 */
export type Fault =
  (typeof REASONS)[number] | "input" | "digest" | "protocol" | "unavailable" | "unsupported";

export class SilentWoodError extends Error {
  override name = "SilentWoodError";

  constructor(
    readonly fault: Fault,
    message: string,
  ) {
    super(message);
  }
}

/** Go on only if something that the server sent is as it should be. */
export function demand(holds: unknown, otherwise: string): asserts holds {
  if (!holds) throw new SilentWoodError("protocol", `the server broke the protocol: ${otherwise}`);
}

/** A server's text, unable to break a line or to reorder the text around it. */
export function oneLine(text: string): string {
  return text.slice(0, 300).replace(/[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu, " ");
}
