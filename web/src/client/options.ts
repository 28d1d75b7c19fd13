/** A caller's options: their defaults, and their checks. */

import type { Progress, Settings } from "./calls";
import { SilentWoodError } from "./errors";

export interface Options extends Partial<Omit<Settings, "address">> {
  onProgress?: (progress: Progress) => void;
}

const LOOPBACK = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;

function check(holds: unknown, otherwise: string): asserts holds {
  if (!holds) throw new SilentWoodError("input", otherwise);
}

export function checkSettings(address: string, options: Options): Settings {
  const { token, expect, retryFor, bits = 64, timeout = 600, maxBytes = 2 ** 28 } = options;
  const url = URL.canParse(address) ? new URL(address) : undefined;
  check(url && /^wss?:$/.test(url.protocol) && !address.includes("#"), "the address is like wss://HOST:PORT");
  check(
    url.protocol === "wss:" || LOOPBACK.test(url.hostname),
    "an address beyond this machine needs wss://",
  );
  check(token === undefined || /^[!-~]+$/.test(token), "a token is one word of printable ASCII");
  check(
    expect === undefined || /^[0-9a-f]{64}$/i.test(expect),
    "the expected digest is 64 hexadecimal digits, as `silentwood inspect` prints it",
  );
  check([32, 64].includes(bits), "a client asks for 32 or 64 bits");
  check((retryFor ?? 0) >= 0, "the time to retry for is a number of seconds, 0 or more");
  check(timeout > 0 && maxBytes > 0, "timeout and maxBytes are positive numbers");
  return { address: url.href, token, expect: expect?.toLowerCase(), bits, retryFor, timeout, maxBytes };
}
