/** The page: it connects, builds the form, and asks when the person does. No answer starts a request. */

import {
  type Cell,
  connect,
  type Options,
  type Progress,
  type Remote,
  SilentWoodError,
} from "../client/index";
import { answerNodes } from "./answer";
import { byId, element } from "./elements";
import { buildForm } from "./form";
import { sentence, STAGES } from "./sentences";

/** A person gives up on a silent server sooner than a program would. */
const TIMEOUT_SECONDS = 120;

// The server is fixed when the page is built. A link must not be able to choose another.
const meta = document.querySelector<HTMLMetaElement>("meta[name=silentwood]");
const { address, ...options } = JSON.parse(meta?.content ?? "") as Options & { address: string };
const bar = byId("progress") as HTMLProgressElement;
const tokenBox = byId("token") as HTMLInputElement;

let remote: Remote | undefined;
let readRow: (() => Cell[] | undefined) | undefined;
/** The digest of the model that the form was built for. */
let formDigest = "";
let busy = false;
/** Counts changes to the form, so that an answer is never shown beside other values than it is for. */
let edits = 0;

function say(status: string, progress?: Pick<Progress, "done" | "total">): void {
  if (byId("status").textContent !== status) byId("status").textContent = status;
  bar.hidden = !progress;
  if (progress) bar.value = progress.done / progress.total;
  for (const [kind, bytes] of Object.entries<number>({ ...remote?.traffic })) {
    byId(`${kind}-bytes`).textContent = `${bytes.toLocaleString("en")} bytes`;
  }
}

function complain(problem: string): void {
  byId("problem").textContent = problem;
}

function fail(error: unknown): void {
  const locked = error instanceof SilentWoodError && error.fault === "unauthenticated";
  say("");
  complain(locked && !tokenBox.value ? "This server asks for a token." : sentence(error));
  byId("again").hidden = locked || remote !== undefined;
  if (!locked) return;
  byId("sign-in").hidden = false;
  byId("row").hidden = true;
  tokenBox.focus();
}

/** Do one thing at a time. The button stays enabled, so that it keeps the keyboard's focus. */
async function attempt(work: () => Promise<void>): Promise<void> {
  if (busy) return;
  busy = true;
  byId("ask").ariaDisabled = "true";
  byId("again").hidden = true;
  byId("answer").replaceChildren();
  complain("");
  await work().catch(fail);
  busy = false;
  byId("ask").ariaDisabled = "false";
}

async function open(): Promise<void> {
  remote?.close();
  remote = undefined;
  say("Connecting…", { done: 0, total: 1 });
  const token = tokenBox.value.trim() || undefined;
  const onProgress = (progress: Progress) => say(STAGES[progress.stage], progress);
  const opened = (remote = await connect(address, {
    timeout: TIMEOUT_SECONDS,
    ...options,
    token,
    onProgress,
  }));
  opened.ready.then(
    () => say("Your keys are ready."),
    (error: unknown) => {
      if (remote === opened) fail(error);
    },
  );
  const signedIn = !byId("sign-in").hidden;
  byId("sign-in").hidden = true;
  byId("row").hidden = false;
  // What was typed outlives a change of token.
  if (opened.digest !== formDigest) readRow = await buildForm(byId("fields"), opened.fields);
  formDigest = opened.digest;
  if (signedIn) byId("field-0").focus();
}

async function ask(): Promise<void> {
  const [row, editsThen] = [readRow?.(), edits];
  if (!remote || !row) {
    complain("Some values need mending, so nothing was sent.");
    return;
  }
  // If the keys failed to go up, this question brings them along.
  await remote.ready.catch(() => undefined);
  complain("");
  const answer = await remote.ask(row);
  if (edits !== editsThen) {
    say("The values changed meanwhile. Ask again.");
    return;
  }
  const blanks = row.filter((cell) => cell === null).length;
  const note = blanks ? `${blanks} of ${row.length} values were left blank.` : "";
  byId("answer").replaceChildren(...answerNodes(answer, remote), element("p", { className: "hint" }, note));
  say(`Answered in ${answer.seconds.toFixed(2)} s.`);
  byId("outcome").scrollIntoView({ block: "nearest" });
}

for (const [id, event, work] of [
  ["row", "submit", ask],
  ["sign-in", "submit", open],
  ["again", "click", open],
] as const) {
  byId(id).addEventListener(event, (happened) => {
    happened.preventDefault();
    void attempt(work);
  });
}

byId("row").addEventListener("input", () => {
  edits++;
  if (!byId("answer").hasChildNodes()) return;
  byId("answer").replaceChildren();
  say("The answer will appear here.");
});

byId("server").textContent = new URL(address).host;
byId("host").textContent = location.host;
byId("pin").textContent = options.expect
  ? `This page accepts only the model whose digest begins ${options.expect.slice(0, 16)}.`
  : "This page is not pinned to one model, so the server chooses what the form asks.";
void attempt(open);
