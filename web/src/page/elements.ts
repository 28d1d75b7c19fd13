/** The page's elements. Whatever is put in one goes in as text, and never as markup. */

import { oneLine } from "../client/errors";
import type { Label } from "../client/index";

export function byId(id: string): HTMLElement {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A server's name or label, as a person sees it. */
export function shown(label: Label): string {
  return oneLine(String(label)).trim() || "(empty text)";
}
