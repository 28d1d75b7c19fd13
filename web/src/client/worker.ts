/** The worker, which holds the keys and the sockets. It takes a page's calls one at a time. */

import type { Call, Notice } from "./calls";
import { SilentWoodError } from "./errors";
import { loadSeal } from "./keyring";
import { Session } from "./session";

let session: Session;
let queue = Promise.resolve();

function tell(notice: Notice): void {
  postMessage(notice);
}

function perform(call: Call): Promise<unknown> {
  if (call.call === "prepare") return session.prepare();
  if (call.call === "ask") return session.ask(call.row);
  session = new Session(call.settings, (progress) => tell({ progress, traffic: session.traffic }));
  // SEAL loads during the greeting. If it cannot, making the keys says so.
  loadSeal().catch(() => undefined);
  return session.greet();
}

addEventListener("message", ({ data }: MessageEvent<Call>) => {
  queue = queue.then(async () => {
    try {
      tell({ value: await perform(data), traffic: session.traffic });
    } catch (error) {
      const { fault, message } =
        error instanceof SilentWoodError
          ? error
          : new SilentWoodError("unsupported", `this browser could not run the encryption: ${String(error)}`);
      tell({ fault, message, traffic: session.traffic });
    }
  });
});
