/** The form: a box for each number and a list for each set of categories, and the reading of what they hold. */

import { oneLine } from "../client/errors";
import type { Cell, Field, Label } from "../client/index";
import { element, shown } from "./elements";

/** The most fields and choices that are added before the page gets a turn. */
const GROUP_FIELDS = 48;
const GROUP_CHOICES = 1000;
/** A longer list is searched by typing. */
const LONGEST_LIST = 300;
const SUGGESTIONS = 30;
const OTHER = "(something else)";
const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

type Reading = { cell: Cell } | { problem: string };

interface Control {
  input: HTMLInputElement | HTMLSelectElement;
  suggestions?: HTMLDataListElement;
  read: () => Reading;
}

/** A comma is refused, since 1,250 is a different number in different countries. */
export function readNumber(typed: string): Reading {
  const text = typed.trim().replace("\u2212", "-");
  if (!text) return { cell: null };
  if (text.includes(",")) return { problem: "Use a point for decimals, and no commas." };
  if (!NUMBER.test(text)) return { problem: "Type a number, such as 12.5, or leave it blank." };
  return Number.isFinite(Number(text)) ? { cell: Number(text) } : { problem: "This number is too large." };
}

/** Some browsers send what they spell-check to their maker. */
function textBox(): HTMLInputElement {
  return element("input", { type: "text", spellcheck: false, autocomplete: "off", autocapitalize: "off" });
}

function numberBox(): Control {
  const input = textBox();
  return { input, read: () => readNumber(input.value) };
}

function list(categories: Label[]): Control {
  const cells: Cell[] = [null, ...categories, { other: true }];
  const texts = ["", ...categories.map(shown), categories.length ? OTHER : "(any value)"];
  const input = element("select", {}, ...texts.map((text) => element("option", {}, text)));
  return { input, read: () => ({ cell: cells[input.selectedIndex] }) };
}

function searchBox(categories: Label[], id: string): Control {
  const input = textBox();
  const suggestions = element("datalist", { id: `${id}-choices` });
  input.setAttribute("list", suggestions.id);
  input.placeholder = "Type to search";
  // Spaces are kept, since they may be all that tells two categories apart.
  const texts = categories.map((label) => oneLine(String(label)) || shown(label));
  function suggest(): void {
    const typed = input.value.toLowerCase();
    const found = texts.filter((text) => text.toLowerCase().includes(typed));
    suggestions.replaceChildren(
      ...found.slice(0, SUGGESTIONS).map((value) => element("option", { value })),
      // A browser hides a suggestion unless its value or its label holds what was typed.
      element("option", { value: OTHER, label: typed && `${input.value}, if it is not listed` }),
    );
  }
  input.addEventListener("focus", suggest);
  input.addEventListener("input", suggest);
  function read(): Reading {
    if (!input.value) return { cell: null };
    const place = texts.indexOf(input.value);
    if (place >= 0) return { cell: categories[place] };
    return input.value === OTHER
      ? { cell: { other: true } }
      : { problem: `Choose a suggestion or "${OTHER}", or leave it blank.` };
  }
  return { input, suggestions, read };
}

/** Fill a container with the fields. The function that it gives reads the row, or marks what is wrong with it. */
export async function buildForm(container: HTMLElement, fields: Field[]): Promise<() => Cell[] | undefined> {
  const checks: (() => Reading)[] = [];
  let [group, choices] = [element("div", { className: "group" }), 0];
  container.replaceChildren(group);
  for (const [place, { name, categories }] of fields.entries()) {
    if (group.childElementCount >= GROUP_FIELDS || choices > GROUP_CHOICES) {
      await new Promise((resolve) => setTimeout(resolve));
      [group, choices] = [container.appendChild(element("div", { className: "group" })), 0];
    }
    const id = `field-${place}`;
    const { input, suggestions, read } = !categories
      ? numberBox()
      : categories.length > LONGEST_LIST
        ? searchBox(categories, id)
        : list(categories);
    const problem = element("p", { id: `${id}-problem`, className: "problem" });
    const mark = (sentence: string) => {
      if (problem.textContent === sentence) return;
      problem.textContent = sentence;
      input.ariaInvalid = String(Boolean(sentence));
    };
    input.id = id;
    input.setAttribute("aria-describedby", problem.id);
    input.addEventListener("input", () => mark(""));
    checks.push(() => {
      const reading = read();
      mark("problem" in reading ? reading.problem : "");
      return reading;
    });
    const label = element("label", { htmlFor: id }, shown(name));
    group.append(element("div", { className: "field" }, label, input, suggestions ?? "", problem));
    choices += input.childElementCount;
  }
  return () => {
    const cells = checks
      .map((check) => check())
      .flatMap((reading) => ("cell" in reading ? [reading.cell] : []));
    container.querySelector<HTMLElement>("[aria-invalid=true]")?.focus();
    return cells.length === fields.length ? cells : undefined;
  };
}
